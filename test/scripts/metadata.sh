#!/usr/bin/env bash
# Metadata, small writes and outsiders, by the counters of a disk that nothing else uses.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
need_root "loop devices"
isolate

mkdir disk && truncate -s 200M image && mkfs.ext4 -q -b 4096 -N 16000 -E lazy_itable_init=0 image &&
    loop=$(losetup --find --show image) && mount "$loop" disk || exit 99
counters=/sys/block/${loop#/dev/}/stat

clean_up() {
    umount --quiet disk
    losetup --detach "$loop"
}

cool() {
    umount disk && blockdev --flushbufs "$loop" && mount "$loop" disk || exit 1
}

plant_tree() {
    [[ -d disk/tree ]] || (mkdir disk/tree && cd disk/tree && seq 400 | xargs mkdir && seq -f %g/file 400 | xargs touch)
    cool
}

# walks_slowly OPTION VALUE COMMAND...: 400 directories take a request and 4 KiB each.
walks_slowly() {
    plant_tree
    timed rwsched run "$1" "$2" -- "${@:3}" >/dev/null
    between "$seconds" 0.3 100
}

a_cached_walk_is_free() {
    plant_tree
    du -s disk/tree
    timed rwsched run --riops 1 --rbps 4K -- du -s disk/tree
    between "$seconds" 0 100
}

is_classified_by_path_and_counted() {
    plant_tree
    rwsched run --domain "$(new_domain)" -r "match path=$PWD/disk/tree/* class=background" -- "$@" >/dev/null
    rwsched stat --format json "$(new_domain)" >stats
    between "$(total stats 'select(.name == "background").other.bytes')" 1500000 3000000
}

# changes_slowly COMMAND...: 800 changes are taken to write 400 KiB.
changes_slowly() {
    plant_tree
    du -s disk/tree
    timed rwsched run --wbps 1M -- "$@"
    between "$seconds" 0.3 100
}

# writes_of COMMAND...
writes_of() {
    local before
    rm -rf disk/out && sync -f disk
    before=$(awk '{ print $5 }' "$counters")
    "$@" >/dev/null && sync -f disk
    echo $(($(awk '{ print $5 }' "$counters") - before))
}

# does_not_multiply_writes SCRIPT
does_not_multiply_writes() {
    between "$(writes_of rwsched run --wbps 200M -- sh -c "$1")" 1 $((5 * $(writes_of sh -c "$1") + 100))
}

outsiders_are_shown() {
    local domain write=(dd if=/dev/zero bs=1M conv=fsync status=none)
    domain=$(new_domain)
    sync -f disk
    rwsched run --domain "$domain" -- "${write[@]}" of=disk/inside count=16
    "${write[@]}" of=disk/outside count=8
    dd if=disk/inside of=/dev/null bs=1M count=4 iflag=direct status=none
    rwsched run --domain "$domain" -- dd if=disk/inside of=/dev/null bs=1M iflag=direct status=none
    rwsched stat "$domain" | grep -E "^from outside the domain, on $(stat -c %Hd:%Ld disk): (3.9|4.0). MiB read, and 8.[0-3]. MiB written" ||
        fail "$(rwsched stat "$domain")"
    between "$(rwsched stat --format json "$domain" | jq "[.devices[].outside.read_bytes | select(. >= 4100000)] | min")" 4100000 4300000
    rwsched stat --format prometheus "$domain" | grep -Eq '^rwsched_outside_bytes\{.*op="write"\} 8[0-9]{6}$'
}

check "du, by requests" walks_slowly --riops 1000 du -s disk/tree
check "find, by bytes" walks_slowly --rbps 4M find disk/tree -size +1
check "rsync with nothing to do" walks_slowly --riops 1000 rsync -an disk/tree disk/nowhere
check "a static du" walks_slowly --riops 1000 busybox du -s disk/tree
check "a cached walk is free" a_cached_walk_is_free
check "classes by path, and counters" is_classified_by_path_and_counted du -s disk/tree
check "the same for a static program" is_classified_by_path_and_counted busybox du -s disk/tree
check "truncation" changes_slowly sh -c 'truncate -s 1 disk/tree/*/file && truncate -s 0 disk/tree/*/file'
check "rm -rf" changes_slowly rm -rf disk/tree
check "a static rm -rf" changes_slowly busybox rm -rf disk/tree
check "a limit does not multiply the writes of small files" does_not_multiply_writes \
    "mkdir disk/out && head -c 8M /dev/zero | split -a 4 -b 4000 - disk/out/"
check "nor scattered ones" does_not_multiply_writes "$BUILD_DIR/test/programs/ways scatter write disk/out 8"
check "stat shows traffic from outside" outsiders_are_shown
