#!/usr/bin/env bash
# The table of good and bad calls must come out the same with and without the library.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

calls=$BUILD_DIR/test/programs/calls

runs_unaided() {
    timeout 120 "$calls" >expected || fail "status $?"
    same "$(tail -n 1 expected)" "end of table"
}

# agrees RULES HOLDS: HOLDS says whether those rules must have held and split requests.
agrees() {
    rm -f stats
    under RWSCHED_STRICT=1 RWSCHED_STATS=stats RWSCHED_RULES="$1" "$calls" >actual || fail "status $?"
    diff expected actual || exit 1
    if [[ $2 == holds ]]; then
        between "$(total stats .write.queue_us.total)" 100000 1e12
        between "$(total stats '.write.parts - .write.ops')" 50 1e12
    fi
}

check "the table runs without the library" runs_unaided
check "with no rules" agrees "" passes
check "under a slow model" agrees \
    "device * read_iops=5k write_iops=5k read_bandwidth=50M write_bandwidth=50M max_request=64K; $OUTRANKED" holds
check "under limits" agrees "device * max_request=64K; class default bps=40M iops=4000 burst=0 cached=charge" holds
check "yielding" agrees "class default yield=yes yield_latency=50us" passes
check "one request at a time" agrees "device * max_inflight=1 max_request=64K; $OUTRANKED" passes
check "in the bypass class" agrees "match class=bypass" passes
