#!/usr/bin/env bash
# Builds everything again under gcc's sanitizers, and runs tests on that.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

# The library is preloaded ahead of the sanitizer's own.
export ASAN_OPTIONS=verify_asan_link_order=0:detect_leaks=0:log_path=$SCRATCH/finding
export UBSAN_OPTIONS=print_stacktrace=1:log_path=$SCRATCH/finding
export TSAN_OPTIONS=die_after_fork=0:report_thread_leaks=0:log_path=$SCRATCH/finding

# builds SANITIZERS SYMBOL
builds() {
    build_variant CC=gcc CFLAGS="-O1 -g -fsanitize=$1 -fno-sanitize-recover=all" -- check TESTS=
    contains "$(nm -D variant/.libs/librwsched.so)" "$2"
}

# passes TEST
passes() {
    rm -f finding.*
    BUILD_DIR=$SCRATCH/variant timeout 400 "$1" >results 2>&1
    if cat finding.* 2>/dev/null || grep -Ev '^(ok |1\.\.)' results; then exit 1; fi
    contains "$(<results)" "1..$(grep -c '^ok ' results)"
}

check "ASan and UBSan: the build" builds address,undefined __asan_report
check "ASan and UBSan: the core and the rules" passes variant/test/unit/run
for name in host differential; do
    check "ASan and UBSan: $name" passes "$SOURCE_DIR/test/scripts/$name.sh"
done
check "TSan: the build" builds thread __tsan_
# TSan's runtime works only in programs that were built with it.
check "TSan: differential" passes "$SOURCE_DIR/test/scripts/differential.sh"
