#!/usr/bin/env bash
# Which disk a file is on, however it is named and whatever lies between.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
need_root "loop devices"
isolate

loops=()

clean_up() {
    cd / && umount --quiet --lazy --recursive "$SCRATCH/m"
    if ((${#loops[@]} > 0)); then losetup --detach "${loops[@]}"; fi
}

# new_disk MEBIBYTES: sets `loop`.
new_disk() {
    truncate -s "$1M" "m/image-${#loops[@]}"
    loop=$(losetup --find --show --partscan "m/image-${#loops[@]}") || exit 99
    loops+=("$loop")
}

number_of() {
    stat -L -c %Hr:%Lr "$1"
}

mkdir m && mount -t tmpfs none m && mkdir m/{ext4,btrfs,xfs,over,second,mixed,memory} || exit 99
new_disk 64
parted=$loop
addpart "$loop" 1 2048 100000
IFS=: read -r major minor <"/sys/class/block/${loop##*/}p1/dev"
mknod m/partition b "$major" "$minor"
mkfs.ext4 -q -b 4096 m/partition && mount m/partition m/ext4 || exit 99
new_disk 320
xfs=$loop
mkfs.xfs -q "$xfs" && mount "$xfs" m/xfs || exit 99
new_disk 320
btrfs=$loop
mkfs.btrfs -q "$btrfs" >/dev/null && mount "$btrfs" m/btrfs || exit 99
btrfs -q subvolume create m/btrfs/volume && btrfs -q subvolume snapshot m/btrfs/volume m/btrfs/snapshot
mkdir m/{ext4,btrfs/volume}/{lower,upper,work} m/xfs/lower m/memory/{upper,work}
random_file m/xfs/lower/data 1
ln m/xfs/lower/{data,second-link}

# overlay LOWER UPPER-PARENT POINT
overlay() {
    mount -t overlay -o "lowerdir=$PWD/$1,upperdir=$PWD/$2/upper,workdir=$PWD/$2/work" none "$3" || exit 99
}
overlay m/xfs/lower m/ext4 m/over
overlay m/btrfs/volume/lower m/btrfs/volume m/second
overlay m/xfs/lower m/memory m/mixed

# is_on DIRECTORY DISK NAME...: a limit under each name holds there, and the bytes count for the disk.
is_on() {
    local name
    for name in "${@:3}"; do
        rm -f stats
        timed under RWSCHED_STATS=stats RWSCHED_RULES="class default device=$name wbps=8M burst=0" \
            dd if=/dev/zero of="$1/file" bs=64k count=16 status=none 2>"$1/said"
        same "$(<"$1/said")" ""
        (between "$seconds" 0.1 10) || fail "as $name"
        same "$(jq -r '.classes[] | select(.write.bytes > 0).device' stats)" "$(number_of "$2")"
    done
}

another_disks_limit_does_not_hold() {
    timed under RWSCHED_RULES="class default device=$xfs wbps=10K" dd if=/dev/zero of=m/btrfs/file bs=64k count=16
    between "$seconds" 0 20
}

a_lower_file_is_read_from_its_own_disk() {
    under RWSCHED_STATS=lower dd if=m/mixed/data of=/dev/null bs=1M iflag=direct || fail "status $?"
    same "$(jq -r '.classes[] | select(.read.bytes > 0).device' lower)" "$(number_of "$xfs")"
}

cache_hits_are_free_on_an_overlay() {
    random_file m/over/warm 2
    timed under RWSCHED_LIMIT=rbps=50K cat m/over/warm >/dev/null
    between "$seconds" 0 20
}

sectors_written() {
    awk '{ print $7 }' "/sys/class/block/${1##*/}/stat"
}

# writeback_is_paced DIRECTORY DISK
writeback_is_paced() {
    local before
    sync -f "$1"
    before=$(sectors_written "$2")
    under RWSCHED_LIMIT=wbps=32M dd if=/dev/zero of="$1/paced" bs=64k count=128 || fail "status $?"
    sleep 0.1
    between $((($(sectors_written "$2") - before) / 2048)) 6 20
}

# blind_member_is_held HIDDEN DIRECTORY DISK
blind_member_is_held() {
    rwsched run --domain "$(new_domain)" -r "class default device=$3 wbps=8M burst=0" -- true
    # shellcheck disable=SC2016 # the inner shell expands it
    PREFIX=(unshare --mount sh -c 'mount -t tmpfs none "$0" && exec "$@"' "$1")
    timed under RWSCHED_DOMAIN="$(new_domain)" dd if=/dev/zero of="$2/file" bs=64k count=16
    between "$seconds" 0.1 10
}

# Few test machines have device-mapper or md, so /sys is made to say that the XFS's loop device is a
# volume. fake_device NAME MAJ:MIN [MEMBER...]
fake_device() {
    local member folder=$PWD/sys/devices/$1
    mkdir -p sys/dev/block "$folder"/{slaves,holders}
    echo "$2" >"$folder/dev"
    if [[ $1 == */* ]]; then touch "$folder/partition"; fi
    ln -s "../../devices/$1" "sys/dev/block/$2"
    for member in "${@:3}"; do
        ln -s "/sys/devices/$member" "$folder/slaves/${member##*/}"
        ln -s "/sys/devices/$1" "sys/devices/$member/holders/"
    done
}

# stacked DISK MEMBER...: a logical volume on an md device with those members.
stacked() {
    rm -rf sys m/node
    fake_device sda 8:0 && fake_device sda/sda1 8:1 && fake_device sda/sda2 8:2 && fake_device sdb 8:16
    fake_device md0 9:0 "${@:2}" && fake_device dm-0 "$(number_of "$xfs")" md0
    mknod m/node b "${1%:*}" "${1#*:}"
    # shellcheck disable=SC2016 # the inner shell expands it
    PREFIX=(unshare --mount sh -c 'mount --bind sys /sys && exec "$@"' sh)
    is_on m/xfs m/node 8:0 8:1 9:0 "$xfs" m/xfs
}

# A file system that nobody here can see takes each one's number, so that none comes twice.
slots_are_reused() {
    local round
    keepers=()
    trap 'kill "${keepers[@]}"' EXIT
    for round in {1..70}; do
        mkdir "m/gone-$round" "m/kept-$round" && mount -t tmpfs none "m/gone-$round" || exit 1
        same "$(under RWSCHED_DOMAIN="$(new_domain)" dd if=/dev/zero of="m/gone-$round/file" count=1 status=none 2>&1)" ""
        umount "m/gone-$round"
        unshare --mount sh -c "mount -t tmpfs none m/kept-$round && touch m/held-$round && exec sleep 60" &
        keepers+=($!)
        eventually test -e "m/held-$round"
    done
}

snapshots_take_one_slot() {
    local round
    touch m/btrfs/volume/file
    for round in {1..70}; do btrfs -q subvolume snapshot m/btrfs/volume "m/btrfs/night-$round"; done
    echo x | under RWSCHED_STATS=nights tee m/btrfs/night-*/file >/dev/null
    same "$(jq -c '[.devices[] | select(.write.bytes > 0) | [.device, .write.bytes]]' nights)" "[[\"$(number_of "$btrfs")\",140]]"
}

reloads_repeat_no_series() {
    local round domain lines=("" "device $xfs,$btrfs max_inflight=9" "device $btrfs,$parted max_inflight=8"
        "device $parted,$xfs,$btrfs max_inflight=7" "device $xfs max_inflight=6; device $btrfs max_inflight=5")
    domain=$(new_domain)
    RANDOM=1
    for round in {1..25}; do
        echo x | under RWSCHED_DOMAIN="$domain" tee m/{xfs,btrfs,ext4}/file >/dev/null
        rwsched reload "$domain" <(echo "${lines[RANDOM % ${#lines[@]}]}") || fail "status $?"
        rwsched stat --format prometheus "$domain" >metrics
        same "$(grep -v '^#' metrics | cut -d ' ' -f 1 | sort | uniq -d)" ""
        same "$(awk '/^rwsched_bytes_total.*"write"/ { sum += $2 } END { print sum }' metrics)" $((6 * round))
    done
}

# is_dead TEXT RULES: both the library and `check` say so.
is_dead() {
    fails_with 0 "$1" under RWSCHED_RULES="$2" true
    fails_with 0 "$1" rwsched check <(echo "$2")
}

# calls_agree_on DIRECTORY
calls_agree_on() {
    cd "$1" && random_calls_agree $checks RWSCHED_RULES="class default bps=100M burst=0; device * max_request=64K"
}

copy_up_changes_nothing() {
    local way
    for way in plain held; do
        mkdir -p "m/xfs/$way"/{upper,work} "m/$way" && overlay m/xfs/lower "m/xfs/$way" "m/$way"
    done
    same "$(cd m/held && under RWSCHED_LIMIT=iops=200,burst=0 "$BUILD_DIR/test/programs/corners" copy-up)" \
        "$(cd m/plain && "$BUILD_DIR/test/programs/corners" copy-up)"
}

check "a partition" is_on m/ext4 "$parted" "$parted" "$(number_of "$parted")" m/partition "$major:$minor" m/ext4
check "XFS" is_on m/xfs "$xfs" "$xfs" m/xfs
check "btrfs" is_on m/btrfs/snapshot "$btrfs" "$btrfs" "$(number_of "$btrfs")" m/btrfs m/btrfs/volume
check "an overlay on ext4" is_on m/over "$parted" "$parted" m/over m/ext4
check "an overlay on btrfs" is_on m/second "$btrfs" "$btrfs" m/second m/btrfs/snapshot
check "an overlay's lower layer" a_lower_file_is_read_from_its_own_disk
check "another disk" another_disks_limit_does_not_hold
check "volumes on one disk" stacked 8:0 sda/sda1 sda/sda2
check "an array of two disks" stacked 9:0 sda/sda1 sdb
check "cache hits on an overlay" cache_hits_are_free_on_an_overlay
check "writeback on an overlay" writeback_is_paced m/over "$parted"
check "writeback on an overlay on btrfs" writeback_is_paced m/second "$btrfs"
check "a partition without /sys" blind_member_is_held /sys m/ext4 "$parted"
check "btrfs without /sys" blind_member_is_held /sys m/btrfs/snapshot "$btrfs"
check "an overlay without /proc" blind_member_is_held /proc m/over m/over
check "70 snapshots" snapshots_take_one_slot
check "70 file systems that come and go" slots_are_reused
check "reloads" reloads_repeat_no_series
check "an absent number" is_dead "no device has that number" "device 4000:77 max_inflight=1"
check "an absent number in a class" is_dead "no device has that number" "class a 4000:77 wbps=1M"
check "a path that stores nothing" is_dead "neither a block device" "class a device=/proc wbps=1M"
check "a shadowed match line" is_dead "line 1 takes it all" $'match op=read class=default\nmatch op=read fd=3 class=bypass'
check "a thread's name that is too long" is_dead "only 15 bytes" "match thread=a-rather-long-thread-name class=bypass"
check "random calls on XFS" calls_agree_on m/xfs
check "random calls on btrfs" calls_agree_on m/btrfs/volume
check "random calls on an overlay on btrfs" calls_agree_on m/second
check "a file is copied up while AIO is held" copy_up_changes_nothing
