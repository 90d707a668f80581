#!/usr/bin/env bash
# Failing and full disks, and work that reaches the disk without a write.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
need_root "loop devices"
isolate

# on_a_disk MEDIUM-SIZE MOUNT-OPTIONS COMMAND...: 256 MiB of ext4 in ./disk, whose writes fail once
# the medium is full. Sets `device`.
on_a_disk() {
    mkdir -p medium disk
    mount -t tmpfs -o size="$1" none medium && truncate -s 256M medium/image || exit 1
    trap 'umount disk; umount --lazy medium' EXIT
    mkfs.ext4 -q -b 4096 -J size=4 -E lazy_itable_init=0 -N 8192 medium/image && mount -o "loop,$2" medium/image disk || exit 1
    device=$(findmnt -no SOURCE disk)
    "${@:3}"
}

errors_reach_fsync() {
    fails_with 1 "fsync failed" rwsched nice -- dd if=/dev/zero of=disk/out bs=1M count=48 conv=fsync
}

# Somebody else uses the disk, so that small files are written as they are closed.
errors_reach_a_later_syncfs() {
    timeout 20 sh -c "while dd if=$device of=/dev/null iflag=direct count=1 status=none; do sleep 0.01; done" &
    rwsched nice -- sh -c 'head -c 32M /dev/zero | split -a 4 -b 16K - disk/' 2>/dev/null
    kill $! && wait
    fails_with 1 "error syncing" sync -f disk
}

a_removal_takes_nobodys_error() {
    mkdir disk/tree && (cd disk/tree && seq 3000 | xargs touch) && sync -f disk
    head -c 32M /dev/zero >disk/others
    dd if=disk/others iflag=nocache count=0 status=none
    sleep 0.3
    same "$(rwsched nice -- rm -rf disk/tree 2>&1 | grep rwsched)" ""
    fails_with 1 "error syncing" sync -f disk
}

others_pages_stay_dirty() {
    local before
    head -c 64M /dev/zero >disk/others
    before=$(awk '{ print $7 }' "/sys/class/block/${device##*/}/stat")
    rwsched nice -- sh -c 'mkdir disk/small; head -c 4M /dev/zero | split -b 4K - disk/small/; rm -r disk/small'
    between "$(awk -v before="$before" '{ print ($7 - before) / 2048 }' "/sys/class/block/${device##*/}/stat")" 0 32
}

# fills FLAG [PREFIX...]: prints how one write fares that does not fit.
fills() {
    "${@:2}" dd if=/dev/zero of=disk/last bs=16M count=1 oflag="$1" 2>&1 | grep -v copied
    stat -c %s disk/last && rm disk/last && sync -f disk
}

a_full_disk_answers_as_it_would() {
    fallocate -l "$(($(df --output=avail -B 1 disk | tail -n 1) + (12 << 20)))" disk/filler 2>/dev/null
    truncate -s -8M disk/filler && sync -f disk
    same "$(fills direct rwsched nice --wbps 100M --)" "$(fills direct)"
    # What delayed allocation accepts varies by a few blocks.
    same "$(fills noatime strace -fqq -e trace=write,pwrite64 -P "$PWD/disk/last" -o calls "$BUILD_DIR/rwsched" nice --wbps 100M -- >/dev/null
        head -n 1 calls | grep -c ', 16777216) ')" 1
}

# frees LEAST-SECONDS MOST-SECONDS SCRIPT: for each of three files of 32 MiB.
frees() {
    local name
    for name in a b c; do fallocate -l 32M "disk/$name"; done
    timed rwsched run --wbps 100M -- sh -c "for file in disk/a disk/b disk/c; do $3; done"
    between "$seconds" "$1" "$2"
}

attributes_are_charged() {
    mkdir disk/tree && (cd disk/tree && seq 1000 | xargs touch)
    timed rwsched run --wbps 1M -- "$@" disk/tree
    between "$seconds" 0.4 20
}

zeros_are_charged() {
    umount disk
    device=$(losetup --find --show medium/image)
    trap 'losetup -d "$device"; umount --lazy medium' EXIT
    timed rwsched run --wbps 32M -- blkdiscard -fz -l 16M --step 1M "$device"
    between "$seconds" 0.42 20
}

check "write errors reach fsync" on_a_disk 24M rw errors_reach_fsync
check "write errors reach a syncfs after the job" on_a_disk 24M rw errors_reach_a_later_syncfs
check "a removal takes nobody's write error" on_a_disk 24M rw a_removal_takes_nobodys_error
check "others' pages stay dirty" on_a_disk 300M rw others_pages_stay_dirty
check "a full disk answers as it would" on_a_disk 300M rw a_full_disk_answers_as_it_would
# shellcheck disable=SC2016 # the inner shell expands these
{
    check "freeing: unlink" on_a_disk 300M discard frees 0.6 20 'rm $file'
    check "freeing: truncate" on_a_disk 300M discard frees 0.6 20 'truncate -s 1 $file'
    check "freeing: O_TRUNC" on_a_disk 300M discard frees 0.6 20 ': >$file'
    check "freeing: rename" on_a_disk 300M discard frees 0.6 20 ': >disk/new; mv disk/new $file'
    check "freeing is not paced without discards" on_a_disk 300M nodiscard frees 0 0.6 'rm $file'
}
check "changes of owner are charged" on_a_disk 300M rw attributes_are_charged chown -R 5:5
check "changes of mode are charged" on_a_disk 300M rw attributes_are_charged chmod -R 700
check "zeroing a device is charged" on_a_disk 300M rw zeros_are_charged
