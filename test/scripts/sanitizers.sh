#!/usr/bin/env bash
# Builds everything again under gcc's sanitizers, and runs tests on that.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

# builds SANITIZERS SYMBOL
builds() {
    build_variant CC=gcc CFLAGS="-O1 -g -fsanitize=$1 -fno-sanitize-recover=all" -- check TESTS=
    contains "$(nm -D variant/.libs/librwsched.so)" "$2"
}

# run NAME TEST: leaves NAME.results, and a NAME.finding.PID for each process that had one.
run() {
    local log=log_path=$SCRATCH/$1.finding
    # The library is preloaded ahead of the sanitizer's own.
    ASAN_OPTIONS=verify_asan_link_order=0:detect_leaks=0:$log UBSAN_OPTIONS=print_stacktrace=1:$log \
        TSAN_OPTIONS=die_after_fork=0:report_thread_leaks=0:$log BUILD_DIR=$SCRATCH/variant \
        timeout 400 "$2" >"$1.results" 2>&1
}

# has_passed NAME
has_passed() {
    if cat "$1".finding.* 2>/dev/null || grep -Ev '^(ok |1\.\.)' "$1.results"; then exit 1; fi
    contains "$(<"$1.results")" "1..$(grep -c '^ok ' "$1.results")"
}

# passes SCRIPT
passes() {
    rm -f script.finding.*
    run script "$SOURCE_DIR/test/scripts/$1.sh"
    has_passed script
}

check "ASan and UBSan: the build" builds address,undefined __asan_report
check "ASan and UBSan: host" passes host

# The unit tests keep one core busy, and what follows times nothing. The next build replaces "variant".
cp variant/test/unit/run unit_tests 2>/dev/null
run unit ./unit_tests &

check "ASan and UBSan: differential" passes differential
check "TSan: the build" builds thread __tsan_
# TSan's runtime works only in programs that were built with it.
check "TSan: differential" passes differential
wait
check "ASan and UBSan: the core and the rules" has_passed unit
