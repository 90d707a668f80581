#!/usr/bin/env bash
# Where a process may find itself: other file systems, a full one, a chroot, no /proc.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
isolate

clean_up() {
    cd / && umount --quiet --lazy "$SCRATCH"/mount-*
}

rules="class slow bps=80M burst=0; class slow/data bps=6M burst=0; match path=data class=slow/data; match class=slow
       device * max_request=64K"

# mounted MOUNT-ARGUMENT...: enters a new mount.
mounted() {
    mkdir "mount-$checks" && mount "$@" "mount-$checks" && cd "mount-$checks" || exit 1
}

calls_agree_on() {
    mounted "$@"
    random_calls_agree $checks RWSCHED_RULES="$rules"
}

# errand_is_held STEP...
errand_is_held() {
    under RWSCHED_STRICT=1 RWSCHED_DOMAIN="$(new_domain)" RWSCHED_RULES="$rules" \
        "$BUILD_DIR/test/programs/errand" "$@" || fail "status $?"
    rwsched stat --format json "$(new_domain)" >stats
    same "$(total stats 'select(.name == "slow/data").write.bytes')" $((($# + 1) << 21))
    between "$(total stats .write.queue_us.total)" 100000 1e12
}

without() {
    local status=0
    mount -t tmpfs none "$1" || exit 1
    (errand_is_held idle fork) || status=$?
    umount "$1"
    return $status
}

# fills DD-OPERAND...: every byte reported written is there, and the error is the kernel's.
fills() {
    local written
    dd if=../source of=data bs=3M "$@" 2>../expected
    rm data
    under RWSCHED_RULES="$rules; class slow/data bps=60M" RWSCHED_STATS=stats \
        dd if=../source of=data bs=3M "$@" 2>../actual
    same $? 1
    same "$(head -n 1 ../actual)" "$(head -n 1 ../expected)"
    contains "$(<../actual)" "No space left on device"
    written=$(sed -n 's/ bytes .*//p' ../actual)
    between "$written" 3e6 16e6
    same "$(stat -c %s data)" "$written"
    cmp -n "$written" ../source data && rm data
}

full_tmpfs() {
    mounted -t tmpfs -o size=8M none
    fills
}

full_ext4() {
    mounted -o loop disk
    fills && fills oflag=direct
}

random_file source 16
mkdir lower upper work
check "tmpfs" calls_agree_on -t tmpfs none
if mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none lower 2>/dev/null && umount lower; then
    check "overlayfs" calls_agree_on -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none
else
    skip "overlayfs" "it cannot be mounted here"
fi
check "a chroot with nothing in it" errand_is_held chroot idle fork
check "no /proc" without /proc
check "no /sys" without /sys
check "a full tmpfs" full_tmpfs
if [[ -w /dev/loop-control ]] && truncate -s 12M disk && mkfs.ext4 -q -b 4096 -O ^has_journal disk; then
    check "a full disk" full_ext4
else
    skip "a full disk" "a loop device needs root"
fi
