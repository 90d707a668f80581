#!/usr/bin/env bash
# Real programs get right results while the library holds their I/O back.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

model="device * read_iops=8k write_iops=8k read_bandwidth=100M write_bandwidth=100M"

scheduled() {
    rm -f stats
    under RWSCHED_STRICT=1 RWSCHED_STATS="$PWD/stats" RWSCHED_RULES="$model" "$@" || fail "status $?"
    between "$(total stats '.read.queue_us.total + .write.queue_us.total')" 1 1e12
}

fio_verifies() {
    model+=" max_request=256K"
    scheduled fio --name=verify --filename=data --size=32M --rw=randwrite --bsrange=4k-4M \
        --verify=crc32c --verify_fatal=1 --thread --output-format=json --output=result "$@"
    same "$(jq '.jobs[0].error' result)" 0
    between "$(jq '.jobs[0].read.io_bytes' result)" 16e6 1e9
    # Buffered writes go whole, and so do those on the file offset.
    if [[ $* == *--direct=1* && $* != *=sync* ]]; then
        between "$(total stats '.write.parts - .write.ops')" 1 1e9
    else
        same "$(total stats '.write.parts - .write.ops')" 0
    fi
}

# The class holds only the data file, so that fio's own output is not counted.
counts_as_fio_does() {
    local direction
    model+=$'\nmatch path=data class=foreground'
    scheduled fio --name=count --filename=data --size=32M --io_size=24M --rw=randrw --bsrange=4k-1M \
        --output-format=json --output=result "$@"
    for direction in read write; do
        same "$(total stats "select(.name == \"foreground\").$direction.ops")" \
            "$(jq ".jobs[0].$direction.total_ios" result)"
        same "$(total stats "select(.name == \"foreground\").$direction.bytes")" \
            "$(jq ".jobs[0].$direction.io_bytes" result)"
    done
}

qemu_benchmarks() {
    head -c 8M /dev/zero >image
    scheduled qemu-img bench -f raw -t none -i native -w --pattern=65 -c 128 -d 16 -s 64k image
    same "$(total stats .aio.bytes)" $((8 << 20))
    same "$(tr -d A <image | wc -c)" 0
}

iopings() {
    scheduled ioping -A -D -c 200 -i 0 -s 64k -q data
    same "$(total stats .aio.ops)" 200
}

# keeps_to_budget FIO-OPTION...: noise can only lower the figure. bench/ measures it closely.
keeps_to_budget() {
    model="device * read_iops=1000 write_iops=1000 read_bandwidth=16M write_bandwidth=16M"
    scheduled fio --name=budget --filename=data --size=32M --rw=randread --bs=16k --direct=1 \
        --thread --time_based --runtime=2 --group_reporting --output-format=json --output=result "$@"
    between "$(jq '.jobs[0].read.iops * (1 / 1000 + 1 / 1024)' result)" 0.6 1.02
}

divides_by_shares() {
    model="device * read_iops=1000 write_iops=1000 read_bandwidth=16M write_bandwidth=16M
           class a shares=30; class b shares=10; match thread=* path=data class=a; match path=image class=b"
    scheduled fio --rw=randread --bs=16k --size=8M --direct=1 --thread --time_based --runtime=2 "$@" \
        --output-format=json --output=result --name=a --filename=data --name=b --filename=image
    between "$(jq '.jobs[0].read.iops / .jobs[1].read.iops' result)" 2 4
}

# gets KEYS LEAST MOST FIO-OPTION...: the part of the model's sum that a reader and a writer use.
gets() {
    model="device * read_iops=1000 write_iops=1000 read_bandwidth=16M write_bandwidth=16M $1"
    scheduled fio --filename=data --size=32M --bs=16k --direct=1 --thread --time_based --runtime=1 \
        --ioengine=libaio --iodepth=4 --output-format=json --output=result "${@:4}" \
        --name=reader --rw=randread --name=writer --rw=randwrite
    between "$(jq '[.jobs[] | .read.iops + .write.iops] | add * (1 / 1000 + 1 / 1024)' result)" "$2" "$3"
    same "$(jq '.devices | length' stats)" 1
}

# Only release=time has a flow ratio, and it is 100% of a disk that keeps up.
releases_by_time() {
    gets release=time 0.6 1.04
    between "$(jq '.devices[0].flow_ratio_percent // ""' stats)" 100 200
}

# With a bucket for each of four nodes, a job that stays on one gets a quarter of the disk.
has_a_group_for_each_node() {
    mkdir nodes && echo 0-3 >nodes/online
    # shellcheck disable=SC2016 # the inner shell expands it
    PREFIX=("${UNSHARE[@]}" sh -c 'mount --bind nodes /sys/devices/system/node && exec "$@"' sh)
    gets groups=numa 0.15 0.28 --cpus_allowed="$first_cpu"
}

learns_while_classes_compete() {
    model="match path=image class=foreground; match path=data class=background"
    scheduled fio --direct=1 --thread --output-format=json --output=result \
        --name=query --filename=image --rw=randread --rate_iops=500 --time_based --runtime=2 \
        --name=bulk --filename=data --size=32M --rw=randwrite --bsrange=64k-4M --loops=10 --verify=crc32c "$@"
    # With several writers, fio puts a warning before its JSON.
    same "$(sed -n '/^{/,$p' result | jq '.jobs[1].error')" 0
    between "$(jq '.devices[0].learnt_model.write_bandwidth' stats)" 1e6 1e11
}

aio_can_be_left_alone() {
    under RWSCHED_STATS=bypassed RWSCHED_RULES="option aio=bypass; class default iops=1" \
        ioping -A -D -c 200 -i 0 -q data || fail "status $?"
    same "$(total bypassed .aio.ops)" 0
}

uring_job=(fio --name=uring --filename=data --size=1M --ioengine=io_uring --thread)

uring_policies_hold() {
    same "$(under "${uring_job[@]}" 2>&1 | grep -c 'rwsched: the program uses io_uring')" 1
    same "$(under RWSCHED_RULES="option uring=ignore" "${uring_job[@]}" 2>&1 | grep -c rwsched:)" 0
    contains "$(under RWSCHED_RULES="option uring=deny" "${uring_job[@]}" 2>&1)" "doesn't support io_uring"
}

liburing_is_seen() {
    local bench=(qemu-img bench -f raw -t none -i io_uring -c 4 image)
    same "$(under "${bench[@]}" 2>&1 | grep -c rwsched:)" 0
    contains "$(under RWSCHED_RULES="option uring=warn" "${bench[@]}" 2>&1)" "rwsched: the program uses io_uring"
    contains "$(under RWSCHED_RULES="option uring=deny" "${bench[@]}" 2>&1)" "Unable to use io_uring"
}

first_cpu=$(grep -Po 'Cpus_allowed_list:\s*\K\d+' /proc/self/status)
# The window has room for all eight parts of the one write.


random_file data 32
check "fio verifies with psync" fio_verifies --direct=1 --ioengine=psync
check "fio verifies with read and write" fio_verifies --direct=1 --ioengine=sync --fsync=16
check "fio verifies with pvsync2" fio_verifies --direct=1 --ioengine=pvsync2
check "fio verifies with libaio" fio_verifies --direct=1 --ioengine=libaio --iodepth=16
check "fio verifies with buffered libaio" fio_verifies --ioengine=libaio --iodepth=16
check "fio verifies with libaio, reading the ring" fio_verifies --direct=1 --ioengine=libaio \
    --iodepth=16 --userspace_reap --iodepth_batch_complete_min=0
check "counters equal fio's: psync" counts_as_fio_does --ioengine=psync --direct=1
check "counters equal fio's: buffered threads" counts_as_fio_does --ioengine=pvsync --thread
check "counters equal fio's: libaio" counts_as_fio_does --ioengine=libaio --iodepth=16 --direct=1
check "qemu-img bench -i native" qemu_benchmarks
check "ioping -A" iopings
check "budget: libaio" keeps_to_budget --ioengine=libaio --iodepth=8
check "budget: one thread" keeps_to_budget --ioengine=psync
check "budget: eight threads" keeps_to_budget --ioengine=psync --numjobs=8
check "shares: libaio" divides_by_shares --ioengine=libaio --iodepth=16
check "shares: psync" divides_by_shares --ioengine=psync
check "duplex=yes" gets duplex=yes 1.2 2.06
check "cost=max" gets cost=max 1.2 2.04
check "release=time" releases_by_time
check "groups=2, on one CPU" gets groups=2 0.3 0.53 --cpus_allowed="$first_cpu"
if [[ -d /sys/devices/system/node ]] && "${UNSHARE[@]}" true 2>/dev/null; then
    check "groups=numa" has_a_group_for_each_node
else
    skip "groups=numa" "pretending to have four nodes needs a mount namespace, and a kernel with NUMA"
fi
check "no model: libaio" learns_while_classes_compete --ioengine=libaio --iodepth=32
check "no model: psync" learns_while_classes_compete --ioengine=psync --numjobs=4 --size=8M \
    --offset_increment=8M
check "option aio=bypass" aio_can_be_left_alone
if timeout 20 "${uring_job[@]}" >/dev/null 2>&1; then
    check "option uring, with system calls" uring_policies_hold
    check "option uring, with liburing" liburing_is_seen
else
    skip "option uring" "this kernel offers no io_uring"
fi
