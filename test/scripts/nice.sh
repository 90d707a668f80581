#!/usr/bin/env bash
# `rwsched nice` and yield=yes, on a real file system over a disk of steady speed. The bounds leave room
# for noise: a flood's requests there take over 30 ms, paced ones under 5, and a whole MiB takes 8.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
READ_AHEAD_KB=4096 move_to_steady_disk

disk=/sys/dev/block/$(stat -c %Hd:%Ld .)
R=$BUILD_DIR/rwsched
WAYS=$BUILD_DIR/test/programs/ways
random_file data 32
"$WAYS" calls write letters 32
base64 -w 60 data | head -c 32M >text
sync -f .
mkdir lower upper work over
mount -t overlay -o "lowerdir=$PWD/lower,upperdir=$PWD/upper,workdir=$PWD/work" none over || exit 99

clean_up() {
    cd / && umount "$DIR/over"
}

# measured COMMAND...: from a cold cache until its data is durable. Sets `seconds`, and the disk's
# `writes`, `mebibytes` and mean `latency` in ms.
measured() {
    local before
    rm -rf out over/out
    sync -f . && vmtouch -qe data text
    before=$(<"$disk/stat")
    timed timeout 100 "$@" 2>"$SCRATCH/said"
    sync -f .
    read -r writes mebibytes latency < <(awk -v before="$before" '{ split(before, old, " ")
        print $5 - old[5], ($3 + $7 - old[3] - old[7]) / 2048, ($4 + $8 - old[4] - old[8]) / ($1 + $5 - old[1] - old[5]) }' "$disk/stat")
}

# keeps_the_queue_short SCRIPT [PREFIX...]
keeps_the_queue_short() {
    local prefix=("${@:2}")
    (($# > 1)) || prefix=("$R" nice --)
    measured "${prefix[@]}" sh -c "$1"
    same "$(<"$SCRATCH/said")" ""
    between "$mebibytes" 8 80
    # Alone, a job may keep up to 32 ms in the disk, and a long write goes whole.
    between "$latency" 0.3 32
    # At the floor it would take 8 s.
    between "$seconds" 0 4
}

floods_without_us() {
    measured sh -c "$1"
    between "$latency" 33 10000
}

fio_job="fio --thread --name=job --filename=data --size=32M --output=/dev/null"

# start_flood: until the check ends.
start_flood() {
    timeout 60 fio --thread --name=flood --filename=text --size=32M --output=/dev/null --direct=1 --ioengine=libaio \
        --iodepth=32 --bs=256k --time_based --runtime=50 &
    trap 'kill $!; wait' EXIT
    # shellcheck disable=SC2016 # it is awk's
    eventually awk '{ exit $9 < 16 }' "$disk/stat"
}

# beside_a_flood LEAST-SECONDS MOST-SECONDS OPTION...: to write 8 MiB.
beside_a_flood() {
    rm -rf out
    start_flood
    # The kernel would hold the writes back by itself, after a while.
    echo 0 >"$disk/queue/wbt_lat_usec"
    trap 'echo -1 >"$disk/queue/wbt_lat_usec"; kill $!; wait' EXIT
    timed rwsched "${@:3}" -- dd if=/dev/zero of=out bs=64k count=128 status=none
    between "$seconds" "$1" "$2"
}

# Others may be waiting for the lock. At its floor, the 8 MiB would take 16 s.
a_lock_is_not_starved() {
    start_flood
    timed rwsched nice --min 512K -- python3 -c 'import os
fd = os.open("locked", os.O_RDWR | os.O_CREAT | os.O_TRUNC)
os.lockf(fd, os.F_LOCK, 0), os.lockf(fd, os.F_TEST, 0)
for _ in range(128): os.write(fd, bytes(64 << 10))'
    between "$seconds" 0 4
}

cache_hits_do_not_wait() {
    cat data >/dev/null
    start_flood
    timed rwsched nice --min 1M -- cat data >/dev/null
    between "$seconds" 0 8
}

# That is taken to write 1.5 MiB.
metadata_yields() {
    mkdir tree && (cd tree && seq 3000 | xargs touch) && sync -f .
    start_flood
    timed rwsched nice --min 512K -- rm -rf tree
    between "$seconds" 0.5 100
}

small_files=(python3 -c 'import os
os.mkdir("out")
for n in range(1000): open(f"out/{n}", "wb").write(bytes(4096))')

small_files_alone_are_left_to_merge() {
    measured "$R" nice -- "${small_files[@]}"
    between "$writes" 1 500
}

small_files_in_company_leave_nothing_dirty() {
    timeout 60 ioping -q -D -i 10ms text >/dev/null &
    neighbour=$!
    trap 'kill $neighbour; wait' EXIT
    dirty_pages_never_pile_up "$(printf '%q ' "${small_files[@]}")" bash
}

# As rsync's receiver. It stops often enough to rest before its first file.
small_reads_hide_no_flood() {
    $CC -static -x c -o "$SCRATCH/receiver" - <<'END' || exit 1
#include <fcntl.h>
#include <unistd.h>
static char block[256 << 10], name[] = "out/a";
int main(void)
{
    for (int zeros = open("/dev/zero", O_RDONLY), fd = 1, i = -400; i < 8 * 16; i++) {
        for (int j = 0; j < 64; j++)
            (void)!read(zeros, block, 1);
        if (i >= 0 && i % 16 == 0 && (close(fd) || (name[4]++, fd = creat(name, 0644)) < 0))
            return 1;
        if (write(fd, block, i < 0 ? 1 : sizeof block) < 0 || usleep(i < 0 ? 200 : 2000))
            return 1;
    }
}
END
    rm -rf out && mkdir out && sync -f . && rwsched nice -- "$SCRATCH/receiver" >out/log || exit 1
    between "$(fincore -nb -o RES out/* | awk '{ total += $1 } END { print total / 1048576 }')" 0 6
}

# As restic's pack. Watched, it would be stopped 600,000 times.
a_temporary_file_is_not_watched() {
    $CC -D_GNU_SOURCE -static -x c -o "$SCRATCH/packer" - <<'END' || exit 1
#include <fcntl.h>
#include <unistd.h>
static char block[4096];
int main(void)
{
    for (int fd = open(".", O_TMPFILE | O_WRONLY, 0600), i = 0; i < 300000; i++) {
        if (pwrite(fd, block, sizeof block, i % 2048 * sizeof block) < 0)
            return 1;
    }
}
END
    /usr/bin/time -f %w -o "$SCRATCH/switches" "$R" nice -- "$SCRATCH/packer" || exit 1
    between "$(<"$SCRATCH/switches")" 1 300000
}

# Each makes one folio, which takes the disk 8 ms. Three in flight would take three times that.
large_folios_go_one_at_a_time() {
    rm -rf out && sync -f .
    timeout 60 ioping -q -D -i 10ms text >/dev/null &
    neighbour=$!
    trap 'kill $neighbour; wait' EXIT
    before=$(<"$disk/stat")
    "$R" nice -- dd if=/dev/zero of=out bs=1M count=128 status=none || exit 1
    between "$(awk -v before="$before" '{ split(before, old, " "); print ($8 - old[8]) / ($5 - old[5]) }' "$disk/stat")" 0.3 8
}

# The neighbour's reads a second beside a command.
serial_reads_beside() {
    vmtouch -qe data letters
    timeout 60 "$@" >&2 &
    fio --thread --name=serial --filename=text --size=32M --direct=1 --rw=randread --bs=4k --time_based --ramp_time=300ms \
        --runtime=1 --output-format=json | jq '.jobs[0].read.total_ios'
    kill $! || fail "it ended too soon"
    wait
}

one_waiting_request_counts() {
    local alone
    alone=$(serial_reads_beside sleep 9)
    between "$(serial_reads_beside "$R" nice -- sh -c 'cat data letters >/dev/null; exec sleep 9')" $((alone * 7 / 10)) 1e9
}

dirty_pages_never_pile_up() {
    # What is written after the command has ended was left dirty.
    local before
    measured true
    rwsched nice -- "${2:-sh}" -c "$1" || fail "status $?"
    sleep 0.1
    before=$(awk '{ print $7 }' "$disk/stat")
    sync -f .
    between "$(awk -v before="$before" '{ print ($7 - before) / 2048 }' "$disk/stat")" 0 2
}

a_limit_holds_too() {
    rm -rf out
    timed rwsched nice --wbps 8M -- dd if=/dev/zero of=out bs=64k count=64 status=none
    between "$seconds" 0.45 100
}

ends_as_the_command_does() {
    rm -rf out
    fails_with 7 "" rwsched nice -- sh -c 'exit 7'
    fails_with 143 "" rwsched nice -- sh -c 'kill $$'
    fails_with 127 "no-such" rwsched nice no-such
    fails_with 125 "bad --latency" rwsched nice --latency soon true
    fails_with 125 "bad --min" rwsched nice --min 0 true
    fails_with 125 "min" rwsched run --min 1M true
    contains "$(rwsched nice --summary -- cp data out 2>&1)" "32.0 MiB"
    contains "$(under RWSCHED_YIELD=wbps=1M true 2>&1)" "RWSCHED_YIELD: give yield=yes"
}

is_set_live_and_shown() {
    rwsched run --domain "$(new_domain)" -- true
    rwsched set "$(new_domain)" default yield=yes yield_min=8M
    contains "$(rwsched stat "$(new_domain)")" "class default shares=100 yield=yes yield_min=8M"
    contains "$(rwsched explain -r 'class default yield=yes' data)" "yields  to all others"
    keeps_the_queue_short "cp data out" "$R" run --domain "$(new_domain)" --
}

outranked_can_opt_out() {
    rwsched run --domain "$(new_domain)" -r "class background yield=no" -- true
    floods_without_us "$R run --domain $(new_domain) --class background -- cat data >/dev/null"
}

others_in_its_domain_do_not_yield() {
    rwsched nice --domain "$(new_domain)" -- true
    floods_without_us "$R run --domain $(new_domain) -- cat data >/dev/null"
}

in_a_domain() {
    rwsched run --domain "$(new_domain)" -r "$1" -- true
    keeps_the_queue_short "cp data out" "$R" "${@:2}" --domain "$(new_domain)" --
}

says_when_it_cannot_see() {
    rm -rf out
    echo 0 >"$disk/queue/iostats"
    trap 'echo 1 >"$disk/queue/iostats"' EXIT
    contains "$(rwsched nice -- cp data out 2>&1)" "queue/iostats is 0"
    cmp data out
}

yields_by_its_own_latency_without_sys() {
    measured unshare --mount sh -c "mount -t tmpfs none /sys && exec $R nice -- $fio_job --direct=1 --bs=1M \
        --ioengine=libaio --iodepth=16"
    contains "$(<"$SCRATCH/said")" "mount /sys"
    between "$latency" 0.3 20
}

memory_needs_no_warning() {
    same "$(rwsched nice -- cp data "/dev/shm/rwsched.test-$$-file" 2>&1)" ""
}

# reads_beside_flood PREFIX...: how many 16 threads complete in a second.
reads_beside_flood() {
    timeout 60 "$@" fio --thread --name=query --filename=data --size=32M --direct=1 --rw=randread --bs=16k --numjobs=16 \
        --time_based --runtime=1 --group_reporting --output-format=json | jq '.jobs[0].read.total_ios'
}

an_unseen_flood_does_not_starve_us() {
    start_flood
    between "$(reads_beside_flood "$R" run -r \
        "device * read_iops=3000 write_iops=3000 read_bandwidth=125M write_bandwidth=125M cost=max" --)" \
        $(($(reads_beside_flood env) * 6 / 10)) 1e9
}


mapped="python3 -c 'import mmap, os
file = open(\"data\", \"r+b\"); view = mmap.mmap(file.fileno(), 0); view.madvise(mmap.MADV_RANDOM)
file.read(); view[:] = view[:]; os.fsync(file.fileno())'"

check "readahead floods without us" floods_without_us "cat data >/dev/null"
check "writeback floods without us" floods_without_us "dd if=/dev/zero of=out bs=8M count=12 status=none"
while IFS='|' read -r what script; do
    check "$what" keeps_the_queue_short "$script" </dev/null
done <<END
readahead|cat data >/dev/null
long reads|dd if=data of=/dev/null bs=16M status=none
long writes|dd if=/dev/zero of=out bs=8M count=4 conv=fsync status=none
writes to an inherited file|head -c 32M /dev/zero >out
scattered writes|$fio_job --rw=randwrite --bs=32k --end_fsync=1
writes through an overlay|dd if=/dev/zero of=over/out bs=1M count=32 status=none
copies in the kernel|cp data out
sendfile|python3 -c 'import shutil; shutil.copyfile("data", "out")'
stdio by lines|sed s/a/b/ text >out
stdio by blocks|sha256sum data >/dev/null
tar|tar cf out data
direct reads|dd if=data of=/dev/null bs=16M iflag=direct status=none
direct writes by many threads|$fio_job --rw=write --bs=1M --direct=1 --numjobs=8 --io_size=4M
native AIO|$fio_job --rw=write --bs=1M --direct=1 --ioengine=libaio --iodepth=16
POSIX AIO|$WAYS aio write out 32
prefetching|$WAYS hints-long read letters 32
liburing, direct|$WAYS liburing-direct-long write out 32
liburing, buffered writes|$WAYS liburing-long write out 32
liburing, buffered reads|$WAYS liburing-long-async read letters 32
a static program|busybox dd if=data of=out bs=8M conv=fsync status=none
a Go program|rclone --config /dev/null copyto data out
END
check "pages dirtied through a mapping, before fsync" keeps_the_queue_short "$mapped" "$R" nice --keep-cache --
check "four jobs that share nothing" keeps_the_queue_short \
    "for n in 1 2 3 4; do $R nice -- dd if=/dev/zero of=upper/\$n bs=1M count=8 status=none & done; wait" env
check "yield=yes in rules" keeps_the_queue_short "cp data out" "$R" run -r "class default yield=yes" --
check "RWSCHED_YIELD" keeps_the_queue_short "cp data out" env LD_PRELOAD="$LIBRARY" RWSCHED_YIELD=yield=yes
check "no line of a domain's frees it" in_a_domain "match op=read class=foreground; match op=write class=bypass" nice
check "an outranked class yields with no model" in_a_domain "" run --class background
check "yield=no opts out of that" outranked_can_opt_out
check "it is set live, and shown" is_set_live_and_shown
check "others in its domain do not yield" others_in_its_domain_do_not_yield
check "the default floor" beside_a_flood 0.7 6 nice
check "a floor of its own" beside_a_flood 0.1 0.69 nice --min 24M
check "metadata yields" metadata_yields
check "a lock is not starved" a_lock_is_not_starved
check "cache hits do not wait" cache_hits_do_not_wait
check "small files alone are left to merge" small_files_alone_are_left_to_merge
check "small files in company leave nothing dirty" small_files_in_company_leave_nothing_dirty
check "a neighbour with one request in flight keeps its speed" one_waiting_request_counts
check "a large file leaves nothing dirty" dirty_pages_never_pile_up "head -c 16M /dev/zero >out"
check "many files leave little dirty" dirty_pages_never_pile_up "mkdir out; head -c 16M /dev/zero | split -b 100K - out/"
check "a traced writer that reads in small calls leaves little dirty" small_reads_hide_no_flood
check "a traced job's temporary file needs no watching" a_temporary_file_is_not_watched
check "large folios go one at a time" large_folios_go_one_at_a_time
check "a limit holds too" a_limit_holds_too
check "statuses and messages" ends_as_the_command_does
check "with iostats off, it says so" says_when_it_cannot_see
check "without /sys, it yields by its own latency" yields_by_its_own_latency_without_sys
check "a file in memory needs no warning" memory_needs_no_warning
check "an unseen flood does not starve a class with a model" an_unseen_flood_does_not_starve_us
