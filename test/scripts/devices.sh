#!/usr/bin/env bash
# Block devices, on a loop device of our own that is larger than the memory behind it.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

loop=

clean_up() {
    if [[ -n $loop ]]; then losetup --detach "$loop"; fi
    if mountpoint -q "$SCRATCH/small"; then umount --lazy "$SCRATCH/small"; fi
}

mkdir small
if ! { mount -t tmpfs -o size=2M none small && truncate -s 64M small/disk &&
    loop=$(losetup --find --show --partscan small/disk); } 2>/dev/null; then
    skip "block devices" "a loop device needs root, and a kernel that has them"
    exit
fi

a_device_is_limited_and_discards_are_counted() {
    timed under RWSCHED_RULES="class default device=$loop wbps=2M" \
        dd if=/dev/zero of="$loop" bs=1M count=1 oflag=direct
    between "$seconds" 0.44 10
    under RWSCHED_STATS=stats blkdiscard --force --length 4M "$loop" || fail "status $?"
    same "$(total stats .discard.bytes)" $((4 << 20))
}

partitions_share_their_disk() {
    under RWSCHED_STATS=shared dd if="${loop}p1" of=/dev/null bs=4k count=1 iflag=direct || fail "status $?"
    same "$(jq -r '.classes[] | select(.read.ops > 0).device' shared)" "$(stat -c %Hr:%Lr "$loop")"
}

a_write_error_reaches_the_programs_fsync() {
    contains "$(under RWSCHED_LIMIT=wbps=16M dd if=/dev/urandom of="$loop" bs=64k count=128 conv=fsync 2>&1)" \
        "fsync failed"
}

check "limits and discards" a_device_is_limited_and_discards_are_counted
if addpart "$loop" 1 2048 8192 2>/dev/null && [[ -b ${loop}p1 ]]; then
    check "partitions" partitions_share_their_disk
else
    skip "partitions" "no device node appears for a new partition here"
fi
check "write errors" a_write_error_reaches_the_programs_fsync
