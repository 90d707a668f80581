#!/usr/bin/env bash
# p99 targets, on a real file system over a disk of steady speed. A read there takes 1 ms, and behind a
# flood over 100.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
move_to_steady_disk

random_file small 16
random_file large 64
matches="match op=read,sync class=foreground; match op=write class=background"

# reads_beside_writes RULES [FIO-OPTION...]: sets `p99` in ms, the flood's `mib` a second, and `said`.
reads_beside_writes() {
    said=$(rwsched run --domain "$(new_domain)" -r "device * max_request=1M; $1; $matches" -- fio --thread --direct=1 --time_based --ramp_time=500ms \
        --runtime="${RUNTIME:-1500ms}" --output-format=json --output="$SCRATCH/fio.json" --lat_percentiles=1 \
        --name=query --filename=small --rw=randread --bs=8k --rate_iops=400 "${@:2}" \
        --name=bulk --filename=large --rw=write --bs=1M --ioengine=libaio --iodepth=16 2>&1) || fail "status $?: $said"
    read -r p99 mib < <(jq -r '[.jobs[0].read.lat_ns.percentile["99.000000"] / 1e6, .jobs[1].write.bw / 1024] | @tsv' \
        "$SCRATCH/fio.json")
}

# Left to itself, the flood would keep up to 60 ms of requests in the disk.
lax="class background yield=yes yield_latency=60ms"

# A stall of the machine can spoil a p99, but cannot make one.
p99_is_within() {
    for _ in 1 2 3; do
        "${@:2}"
        if (between "$p99" 0.5 "$1"); then return; fi
    done
    fail "three times over"
}

without_a_target_it_is_missed() {
    reads_beside_writes "$lax"
    between "$p99" 25 1000
}

a_target_holds_and_is_shown() {
    local domain
    domain=$(new_domain)
    p99_is_within 25 reads_beside_writes "$lax; class foreground p99=25ms" "$@"
    between "$mib" 25 140
    rwsched stat --format json "$domain" >"$SCRATCH/stats"
    same "$(total "$SCRATCH/stats" 'select(.read.ops > 99).p99_target_us')" 25000
    between "$(total "$SCRATCH/stats" 'select(.read.ops > 99).latency_us.p50')" 500 25000
    [[ $(rwsched stat "$domain") =~ foreground\ on\ .*\ has\ a\ p99\ of\ .*\ target\ of\ 25.0\ ms.*p99=25ms ]] ||
        fail "$(rwsched stat "$domain")"
    rwsched stat --format prometheus "$domain" >"$SCRATCH/metrics"
    contains "$(<"$SCRATCH/metrics")" "rwsched_class_p99_target_seconds{domain=\"$domain\",class=\"foreground\"} 0.025"
    between "$(awk '/^rwsched_latency_seconds_count/ { sum += $2 } END { print sum }' "$SCRATCH/metrics")" 100 3000
    promtool check metrics <"$SCRATCH/metrics"
}

# example_protects NAME READER FLOOD: two of its classes. Reads that bypass stand for another program's.
example_protects() {
    local matches="match op=read class=$2; match op=write class=$3"
    RUNTIME=600ms RWSCHED_CONFIG=$SOURCE_DIR/man/examples/$1.rules p99_is_within 10 reads_beside_writes "class default"
    between "$mib" 30 150
}

a_target_out_of_reach_warns_once() {
    reads_beside_writes "class foreground p99=100us"
    same "$(grep -c . <<<"$said")" 1
    contains "$said" "class foreground cannot meet its p99 of 100 us"
    between "$mib" 30 140
}

flushes_count_and_cache_hits_do_not() {
    cat small >/dev/null
    under RWSCHED_STATS="$SCRATCH/flushed" RWSCHED_RULES="class default p99=1s" python3 -c '
import os
fd = os.open("small", os.O_RDWR)
for _ in range(40):
    os.pwrite(fd, b"x", 0), os.fdatasync(fd)
    for _ in range(500): os.pread(fd, 1, 0)' || fail "status $?"
    between "$(total "$SCRATCH/flushed" '.latency_us.histogram[] | select(.[0] > 400) | .[1]')" 40 200
    between "$(total "$SCRATCH/flushed" '.latency_us.histogram[][1]')" 40 2000
}

# The large reads spend the credit. To rest would hold each write for 125 ms, and earn nothing.
the_only_caller_never_rests() {
    under RWSCHED_STATS="$SCRATCH/alone" RWSCHED_RULES="$matches; class foreground p99=10ms" python3 -c '
import mmap, os
fd = os.open("small", os.O_RDWR | os.O_DIRECT)
large, page = mmap.mmap(-1, 3 << 20), mmap.mmap(-1, 4096)
for _ in range(9): os.preadv(fd, [large], 0)
for _ in range(24): os.preadv(fd, [page], 0), os.pwrite(fd, page, 0)' || fail "status $?"
    same "$(total "$SCRATCH/alone" .write.ops)" 24
    between "$(total "$SCRATCH/alone" .write.queue_us.total)" 0 1e6
}

is_set_and_lifted_live() {
    rwsched run --domain "$(new_domain)" -r "device * max_request=1M; $lax; $matches" -- true
    rwsched set "$(new_domain)" foreground p99=10ms
    p99_is_within 10 reads_beside_writes "$lax"
    rwsched set "$(new_domain)" foreground p99=max
    reads_beside_writes "$lax"
    between "$p99" 25 1000
}

check "without a target, its p99 is missed" without_a_target_it_is_missed
check "a target holds, and is shown" a_target_holds_and_is_shown
check "the same with native AIO" a_target_holds_and_is_shown --ioengine=libaio
check "a target that is out of reach" a_target_out_of_reach_warns_once
check "flushes count, and cache hits do not" flushes_count_and_cache_hits_do_not
check "the only caller never rests" the_only_caller_never_rests
check "it is set and lifted live" is_set_and_lifted_live
check "mariadb.rules" example_protects mariadb foreground background
check "postgresql.rules" example_protects postgresql foreground maintenance/checkpoint
check "rocksdb.rules" example_protects rocksdb foreground background/compaction
check "nginx.rules" example_protects nginx bypass downloads
check "qemu-img.rules" example_protects qemu-img bypass default
check "sqlite.rules" example_protects sqlite bypass default
check "it says what it cannot time" fails_with 0 "cannot time io_uring" \
    under RWSCHED_RULES="class default p99=1s" "$BUILD_DIR/test/programs/ways" liburing-direct write file 1
