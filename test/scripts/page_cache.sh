#!/usr/bin/env bash
# A job under `nice` leaves the page cache as it found it, and causes no I/O of its own.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

DISK=sata move_to_steady_disk
mkdir tmp
export TMPDIR=$PWD/tmp
random_file cold 32
random_file hot 8

cached() {
    fincore -bno RES "$@" | awk '{ sum += $1 } END { print sum / 1048576 }'
}

evict() {
    sync -f . && vmtouch -qe "$@"
}

# disk_moves read|write LEAST MOST COMMAND...: in MiB.
disk_moves() {
    local counters field=3 before
    counters=/sys/dev/block/$(stat -c %Hd:%Ld .)/stat
    [[ $1 == read ]] || field=7
    sync -f .
    before=$(awk -v field=$field '{ print $field }' "$counters")
    "${@:4}" || fail "status $?"
    sync -f .
    between "$(awk -v field=$field -v before="$before" '{ print ($field - before) / 2048 }' "$counters")" "$2" "$3"
}

# leaves MIB-OF-COLD MIB-OF-OUTPUT COMMAND...
leaves() {
    rm -rf out && mkdir out && evict cold && vmtouch -qt hot
    "${@:3}" || fail "status $?"
    between "$(cached cold)" "$1" $(($1 + 1))
    between "$(cached out/*)" "$2" $(($2 + 2))
    same "$(cached hot)" 8
}

a_cached_part_stays() {
    evict cold
    python3 -c 'import os
for offset in range(0, 32 << 20, 256 << 10): os.posix_fadvise(os.open("cold", 0), offset, 8192, os.POSIX_FADV_WILLNEED)'
    # shellcheck disable=SC2016 # each try expands it
    eventually eval '[[ $(cached cold) == 1 ]]'
    rwsched nice -- "$@" cold >/dev/null
    same "$(cached cold)" 1
}

a_file_of_anothers_is_told_by_count() {
    mkdir -p user && cp -r "$BUILD_DIR"/{rwsched,.libs} user && chmod -R a+rX user
    evict cold && vmtouch -qt hot
    "${UNPRIVILEGED[@]}" user/rwsched nice -- cat cold hot >/dev/null || exit 1
    between "$(cached cold)" 0 1
    same "$(cached hot)" 8
}

an_overwritten_file_stays() {
    vmtouch -qt hot
    rwsched nice -- dd if=/dev/zero of=hot bs=64k count=128 conv=notrunc,fsync status=none
    same "$(cached hot)" 8
}

what_is_read_twice_stays() {
    evict cold
    disk_moves read 64 66 rwsched nice -- sh -c 'for _ in 1 2 3 4 5; do cat cold; done >/dev/null'
    same "$(cached cold)" 32
}

renamed_files_are_dropped() {
    rm -rf many out && mkdir many out && split -b 1M cold many/ && evict many
    rwsched nice -- rsync -a many/ out || exit 1
    between "$(cached many/* out/*)" 0 3
}

# We come back to a closed file for its last pages. The kernel shows another's lock on it before the job's.
a_lock_outlasts_the_dropping() {
    rwsched nice -- python3 -c 'import fcntl, os, struct, sys
def fill(name):
    with open(name, "wb") as file: file.write(bytes(1 << 20))
def lock_of(start): return struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, start, 1, 0)
fill("locked")
fd = os.open("locked", os.O_RDWR)
fcntl.fcntl(os.open("locked", os.O_RDWR), fcntl.F_OFD_SETLK, lock_of(0))
if sys.argv[1] == "lockf": os.lseek(fd, 10, 0), os.lockf(fd, os.F_LOCK, 1)
else: fcntl.fcntl(fd, fcntl.F_SETLK, lock_of(10))
for number in range(16): fill(f"later{number}")
sys.exit(struct.unpack("hhqqi4x", fcntl.fcntl(fd, fcntl.F_OFD_GETLK, lock_of(10)))[4] != os.getpid())' "$1" ||
        fail "the lock is gone"
    rm locked later*
}

# a_lease_outlasts_the_dropping OPTION: an open would break it, and SIGIO would end the job.
a_lease_outlasts_the_dropping() {
    rwsched nice "$1" -- python3 -c 'import fcntl, os, sys, time
def fill(name):
    with open(name, "wb") as file: file.write(bytes(2 << 20))
time.sleep(0.6) # until the tracer has ended its rest
fill("leased")
fd = os.open("leased", os.O_RDWR)
fcntl.fcntl(fd, fcntl.F_SETLEASE, fcntl.F_WRLCK)
for number in range(16): fill(f"later{number}")
sys.exit(fcntl.fcntl(fd, fcntl.F_GETLEASE) != fcntl.F_WRLCK)' || fail "the lease is broken: status $?"
    rm leased later*
}

# little_memory_keeps_little SETUP: which makes the job seem to have 32 MiB. With more, it keeps up to 16.
little_memory_keeps_little() {
    rm -f copy && evict cold
    unshare --mount sh -ec "$1"' && exec "$@"' sh "$BUILD_DIR/rwsched" nice -- python3 -c 'import os, subprocess
source, target = os.open("cold", os.O_RDONLY), os.open("copy", os.O_WRONLY | os.O_CREAT, 0o644)
while os.write(target, os.read(source, 1 << 20)): subprocess.run(["fincore", "-bno", "RES", "copy"])' >sizes || exit 1
    same "$(wc -l <sizes)" 32
    between "$(sort -n sizes | tail -n 1)" 1 $((8 << 20))
}

holes_are_free() {
    cp hot image && truncate -s 128M image && evict image
    timed rwsched run --rbps 32M -- "$@" if=image of=/dev/null bs=1M iflag=direct status=none
    between "$seconds" 0.15 1.5
}

# in_pool COMMAND...
in_pool() {
    rm -rf branch && mkdir -p branch pool
    mergerfs -o cache.files=off,minfreespace=1M "$PWD/branch" "$PWD/pool" || exit 1
    trap 'umount pool' EXIT
    "$@"
}

# is_paced_below OPTION...: it has reached the disk without any flush.
is_paced_below() {
    # shellcheck disable=SC2016 # the inner shell expands it
    disk_moves write 30 40 sh -c '"$@" dd if=cold of=pool/file bs=128k status=none 2>said &&
        cmp cold branch/file && rm branch/file' sh "$BUILD_DIR/rwsched" "$@"
    same "$(<said)" ""
}

is_dropped_below() {
    rwsched nice -- cp cold pool/file && between "$(cached branch/file)" 0 2 && evict branch/file
    rwsched nice -- cmp cold pool/file && between "$(cached branch/file)" 0 2
}

the_summary_has_it() {
    rm -f copy && evict cold
    rwsched nice --summary=json -- cp cold copy 2>summary || exit 1
    same "$(jq -c '.job | [.read_bytes, .write_bytes, .unscheduled_write_bytes < 1e6, .held_us > 0]' summary)" "[33554432,33554432,true,true]"
    between "$(jq .job.dropped_bytes summary)" 64e6 68e6
    between "$(jq '.job.disks[] | select(.name | startswith("loop")).latency_during_us' summary)" 50 1e6
    rwsched nice --summary -- cp cold copy 2>summary
    contains "$(<summary)" "dropped from the page cache: "
    contains "$(<summary)" "before the job"
}

check "tar" leaves 0 0 rwsched nice -- tar cf out/tar cold hot
check "cp" leaves 0 0 rwsched nice -- cp cold hot out
check "a static program" leaves 0 0 rwsched nice -- busybox tar cf out/tar cold hot
check "a Go program" leaves 0 0 rwsched nice -- rclone -q --config /dev/null copy . out --max-depth 1 --include '{cold,hot}'
check "a job whose vfork children close and replace its descriptors" leaves 0 0 rwsched nice -- python3 -c 'import os, subprocess
source = os.open("cold", os.O_RDONLY)
os.dup2(os.open("out/copy", os.O_WRONLY | os.O_CREAT, 0o644), 1)
while os.write(1, os.read(source, 1 << 20)): subprocess.run("true", stdout=subprocess.DEVNULL)'
check "--keep-cache" leaves 32 40 rwsched nice --keep-cache -- cp cold hot out
check "page_cache=keep" leaves 32 40 rwsched nice -r 'class default page_cache=keep' -- cp cold hot out
check "page_cache=drop" leaves 0 0 rwsched run -r 'class default page_cache=drop' -- cp cold hot out
check "run keeps by default" leaves 32 40 rwsched run --wbps 1G -- cp cold hot out
check "a cached part stays" a_cached_part_stays cat
check "a cached part stays, under the tracer" a_cached_part_stays busybox md5sum
check "another's file" a_file_of_anothers_is_told_by_count
check "an overwritten file" an_overwritten_file_stays
check "what is read twice" what_is_read_twice_stays
check "renamed files" renamed_files_are_dropped
check "an unlinked file" disk_moves write 0 2 rwsched nice -- sh -c 'exec >gone; rm gone; cat cold'
check "an unlinked file, under the tracer" disk_moves write 0 2 rwsched nice -- busybox sh -c 'exec >gone; rm gone; dd if=cold bs=64k status=none'
check "sort's files" disk_moves write 0 2 rwsched nice -- sort -S 4M -T . -o /dev/null cold
# shellcheck disable=SC2016 # the inner shell expands it
check "a file from mktemp" disk_moves write 0 2 rwsched nice -- sh -c 'file=$(mktemp); dd if=cold of=$file conv=notrunc bs=64k status=none; rm $file'
check "a lasting file is written" disk_moves write 30 40 rwsched nice -- sh -c 'cat cold >lasting; rm lasting'
check "a lock by fcntl" a_lock_outlasts_the_dropping fcntl
check "a lock by lockf" a_lock_outlasts_the_dropping lockf
check "a lease" a_lease_outlasts_the_dropping --supervise=auto
check "a lease, under the tracer" a_lease_outlasts_the_dropping --supervise=always
check "a small host" little_memory_keeps_little "echo 'MemTotal: 32768 kB' >meminfo && mount --bind meminfo /proc/meminfo"
check "a small cgroup" little_memory_keeps_little "mount -t tmpfs none /sys/fs/cgroup && mkdir /sys/fs/cgroup/memory &&
    echo $((32 << 20)) | tee /sys/fs/cgroup/memory.max >/sys/fs/cgroup/memory/memory.limit_in_bytes"
check "holes" holes_are_free dd
check "holes, under the tracer" holes_are_free busybox dd
check "a pool, under nice" in_pool is_paced_below nice
check "a pool, under a limit" in_pool is_paced_below run --wbps 100M
check "a pool, under the tracer" in_pool is_paced_below nice busybox
check "a pool's cache" in_pool is_dropped_below
check "the summary" the_summary_has_it
