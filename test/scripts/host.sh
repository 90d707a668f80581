#!/usr/bin/env bash
# Runs the tests that live under the library, in a scratch directory. They speak TAP themselves.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

RWSCHED_CONFIG=$SOURCE_DIR/test/host/host.rules "$BUILD_DIR/test/host/run"
