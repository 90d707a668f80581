#!/usr/bin/env bash
# Random calls must come out the same with and without the library.
# SOAK=SECONDS keeps trying further seeds for that long, from SEED on.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

model="device * read_iops=8k write_iops=8k read_bandwidth=200M write_bandwidth=200M"
by_operation="match op=read class=foreground; match op=write class=background"
rules=(
    "$model; $OUTRANKED"
    "device * max_request=128K; class default bps=100M iops=4000 burst=0 cached=charge; $OUTRANKED"
    "$model duplex=yes; $by_operation"
    "device * max_request=256K; $by_operation; class background wbps=40M"
    "device * max_inflight=1 max_request=64K; $OUTRANKED"
    "$model release=time; match size=-16K class=foreground; match path=*.a class=background"
    "class a bps=100M; class a/b wbps=6M burst=1s; match direct=yes op=write class=a/b; match class=a"
    "class default yield=yes yield_latency=50us"
    "class default yield=yes yield_latency=200us bps=100M"
    "$by_operation; class foreground p99=300us; class background yield_min=100M"
)

ring_rules=(
    "class default yield=yes yield_latency=50us"
    "class default bps=100M burst=0"
    "$model; $by_operation"
    "class default yield=yes yield_latency=50us iops=1000 burst=0"
)

agrees() {
    local variables=(RWSCHED_RULES="${rules[$1 % ${#rules[@]}]}")
    if (($1 % 2)); then variables+=(RWSCHED_DOMAIN="$(new_domain)"); fi
    random_calls_agree "$1" "${variables[@]}"
    rm -f "/dev/shm/rwsched.$(new_domain)"
}

rings_agree() {
    local program=("$BUILD_DIR/test/programs/random_uring" "$1" 40)
    timeout 120 "${program[@]}" >expected || fail "status $? without the library"
    rm -f stats
    under RWSCHED_STRICT=1 RWSCHED_STATS=stats RWSCHED_LOG=quiet RWSCHED_RULES="${ring_rules[$1 % ${#ring_rules[@]}]}" \
        "${program[@]}" >actual || fail "status $?"
    cmp -s expected actual || fail "$(diff -U5 expected actual | head -n 24)"
    # The first rules only yield, so on an idle disk they split requests and may never hold one.
    between "$(total stats "(.read, .write) | .queue_us.total + $(($1 % ${#ring_rules[@]} == 0 ? 100 : 0)) * (.parts - .ops)")" 1000 1e15
    between "$(total stats .aio.ops)" 20 1e9
}

corner_agrees() {
    "$BUILD_DIR/test/programs/corners" "$1" >expected || fail "status $? without the library"
    rm -f stats
    under RWSCHED_STATS=stats RWSCHED_LIMIT=iops=400,bps=4M,burst=0 "$BUILD_DIR/test/programs/corners" "$1" >actual ||
        fail "status $?"
    diff expected actual || exit 1
    between "$(total stats '.read.queue_us.total + .write.queue_us.total')" 1000 1e15
}

for scene in order pointers busy notice handler; do
    check "corners: $scene" corner_agrees $scene
done

first=${SEED:-1}
for ((seed = first; seed < first + ${#rules[@]} || SECONDS < ${SOAK:-0}; seed++)); do
    check "seed $seed" agrees $seed
    check "io_uring, seed $seed" rings_agree $seed
done
