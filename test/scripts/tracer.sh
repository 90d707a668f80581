#!/usr/bin/env bash
# Go and static programs under the tracer.
# shellcheck disable=SC2016 # inner shells expand what is in single quotes
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

# By this, the helpers that we have started can be told from anybody else's.
export STARTED_BY=tracer-$$
WAYS=$BUILD_DIR/test/programs/ways
dd_4_mib=(busybox dd if=/dev/zero of=file bs=4k count=1024 status=none)

# build_static NAME SOURCE...
build_static() {
    (cd "$SOURCE_DIR/test" && $CC -D_GNU_SOURCE -I. -I../src -O1 -static -pthread -o "$SCRATCH/$1" "${@:2}" support/files.c -laio -luring) || exit 99
}

# helpers PATTERN: their process IDs.
helpers() {
    local pid
    for pid in $(pgrep "$1"); do
        if grep -qsz "^STARTED_BY=$STARTED_BY\$" "/proc/$pid/environ"; then echo "$pid"; fi
    done
}

no_helper_is_left() {
    [[ -z $(helpers 'rwsched-(tracer|monitor)') ]]
}

# is_limited read|write COMMAND...: 4 MiB at 16 MiB/s.
is_limited() {
    rm -f file
    if [[ $1 == read ]]; then "$WAYS" calls write file 4; fi
    timed rwsched run "--${1:0:1}bps" 16M "${@:2}" 2>said
    same "$(<said)" ""
    between "$seconds" 0.18 100
    eventually no_helper_is_left
}

has_classes_by_path_and_process() {
    random_file input 4
    rwsched run --domain "$(new_domain)" -r "class a; class b; match path=input op=read class=a; match process=busybox class=b" -- \
        busybox dd if=input of=output bs=64k conv=fsync status=none
    cmp input output || exit 1
    rwsched stat --format json "$(new_domain)" >stats
    same "$(jq -c '[.classes[] | select(.name | length == 1) | [.name, .read.bytes, .write.bytes, .flush.ops]]' stats)" \
        '[["a",4194304,0,0],["b",0,4194304,1]]'
}

a_served_child_is_counted_once() {
    rm -f file
    rwsched run --domain "$(new_domain)" -- busybox sh -c "$WAYS clone write file 4; true"
    rwsched stat --format json "$(new_domain)" >stats
    same "$(total stats .write.bytes)" 4194304
}

# sees_no_difference COMMAND...
sees_no_difference() {
    same "$(rwsched nice -- "$@" 2>&1; echo "status $?")" "$("$@" 2>&1; echo "status $?")"
}

# runs_with_one_line TEXT PREFIX...
runs_with_one_line() {
    same "$("${@:2}" busybox echo ran 2>said)" ran
    same "$(wc -l <said)" 1
    contains "$(<said)" "$1"
}

# as_user COMMAND...: with a copy of the build that anybody can reach.
as_user() {
    if [[ ! -d user ]]; then
        mkdir user && cp -r "$BUILD_DIR"/{rwsched,.libs} user && give_away user
        cp "$(command -v busybox)" user/id && chmod u+s user/id
    fi
    (cd user && timeout 100 "${UNPRIVILEGED[@]}" "$@")
}

needs_no_root() {
    as_user true
    timed as_user ./rwsched run --wbps 16M -- "${dd_4_mib[@]}"
    between "$seconds" 0.18 100
}

a_daemon_does_not_hold_the_output() {
    rm -f file
    same "$(rwsched run -- busybox sh -c '(while [ ! -e file ]; do sleep 0.05; done) >/dev/null 2>&1 & echo left' 2>&1)" left
    touch file
    eventually no_helper_is_left
}

# sigterm_ends_a_long_wait [PREFIX...]
sigterm_ends_a_long_wait() {
    rm -f file
    "$@" "$BUILD_DIR/rwsched" run --wbps 4K -- busybox sh -c 'trap "exit 7" TERM; echo $(printf %0200000d 0) >file; sleep 30' &
    eventually test -s file
    SECONDS=0
    kill $!
    wait $!
    same $? 7
    between $SECONDS 0 20
}

job_control_works() {
    rm -f file
    "$BUILD_DIR/rwsched" run --domain "$(new_domain)" -- busybox sh -c 'trap : USR1; while :; do echo >>file; done' &
    trap 'kill -KILL $!' EXIT
    eventually test -s file
    kill -STOP $!
    eventually grep -q '^State:.[Tt]' /proc/$!/status
    sleep 0.2 && rm file && sleep 0.2
    [[ ! -e file ]] || fail "it went on"
    kill -CONT $!
    eventually test -s file
}

a_signal_still_interrupts_a_wait_on_a_pipe() {
    $CC -static -x c -o waiter - <<'END' || exit 1
#include <errno.h>
#include <signal.h>
#include <unistd.h>
static void ignore(int number) {}
int main(void)
{
    int ends[2];
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore}, 0);
    return pipe(ends) || ualarm(50000, 50000) || read(ends[0], ends, 1) != -1 || errno != EINTR;
}
END
    rwsched nice -- ./waiter
}

only_those_that_need_it_are_traced() {
    local show=(grep -E '^(Seccomp_filters|NoNewPrivs|TracerPid):' /proc/self/status)
    same "$(rwsched nice -- busybox env "$(command -v grep)" "${show[@]:1}")" "$("${show[@]}")"
    same "$(rwsched nice -- busybox "${show[@]}" | grep -c '^TracerPid:.[1-9]')" 1
    same "$(rwsched nice -- busybox "${show[@]}" | grep -v TracerPid)" "$("${show[@]}" | grep -v TracerPid)"
}

# The last has stopped often enough to be resting when it starts the program.
keeps_its_privilege() {
    as_user true
    cp /usr/bin/id user/dynamic && chmod u+s user/dynamic
    contains "$(as_user ./rwsched nice -- ./id -u 2>&1)" "is setuid, so its I/O is not scheduled"
    same "$(as_user ./rwsched nice -- busybox sh -c './dynamic -u; true' 2>said)" 0
    contains "$(<said)" "is setuid, so its I/O is not scheduled"
    same "$(as_user ./rwsched nice -- busybox sh -c 'dd if=/dev/zero of=/dev/null bs=1 count=1 status=none
        for _ in $(seq 30000); do kill -0 $$; done; exec ./dynamic -u' 2>/dev/null)" 0
}

keeps_its_limit_after_a_change_of_user() {
    as_user true
    printf '#include <unistd.h>\nint main(int c, char **v) { return setuid(65534) || execvp(v[1], v + 1); }' |
        $CC -static -x c -o become - || exit 1
    is_limited write ./become sh -c 'for n in 1 2 3 4; do dd if=/dev/zero of=user/$n bs=64k count=16 status=none & done; wait'
    fails_with 0 "give rwsched CAP_SYS_PTRACE" setpriv --bounding-set -sys_ptrace "$BUILD_DIR/rwsched" nice ./become busybox true
}

in_a_chroot() {
    local file
    for file in /usr/bin/dd $(ldd /usr/bin/dd | grep -o '/[^ ]*'); do install -D "$file" "root$file"; done
    head -c 4M /dev/zero >root/input
    is_limited write chroot root /usr/bin/dd if=input of=file bs=64k status=none
}

keeps_its_lease_and_frees_its_lock() {
    $CC -D_GNU_SOURCE -static -x c -o leaser - <<'END' || exit 1
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>
static char block[1 << 20];
int main(void)
{
    int fd = creat("leased", 0644);
    if (fcntl(fd, F_SETLEASE, F_WRLCK) || flock(fd, LOCK_EX) || write(fd, block, sizeof block) != sizeof block)
        return 1;
    return fcntl(fd, F_GETLEASE) != F_WRLCK || close(fd) || flock(open("leased", O_RDONLY), LOCK_EX | LOCK_NB);
}
END
    rwsched nice -- ./leaser
}

an_exec_fails_as_it_would() {
    cp ways busy
    sees_no_difference python3 -c 'import os; f = open("busy", "a"); os.posix_spawn("busy", ["busy"], {})'
}

makes_way_for_another_tracer() {
    printf '#include <sys/ptrace.h>\nint main(void) { return ptrace(PTRACE_TRACEME, 0, 0, 0); }' |
        $CC -static -x c -o wants - || exit 1
    fails_with 0 "is wanted by another tracer" rwsched nice -- busybox sh -c './wants; exit $?'
}

# Each stop is a context switch.
rests_while_nothing_needs_holding() {
    /usr/bin/time -f %w -o switches "$BUILD_DIR/rwsched" nice -- busybox dd if=/dev/zero of=/dev/null bs=1 count=1000000 status=none
    between "$(<switches)" 1 400000
}

# Watched, it would be stopped half a million times.
rests_while_it_reads_from_the_cache() {
    head -c 128M /dev/zero >hot
    /usr/bin/time -f %w -o switches "$BUILD_DIR/rwsched" nice -- busybox dd if=hot of=/dev/null bs=1k status=none
    between "$(<switches)" 1 100000
}

# Each round hands the tracer a locked file and a program, and closes them while it rests.
a_close_that_goes_unseen_frees_the_file() {
    $CC -D_GNU_SOURCE -static -x c -o closer - <<'END' || exit 1
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>
static char block[1 << 20];
int main(int argc, char **argv)
{
    for (int round = 0, hot = open("hot", O_RDONLY); round < 50; round++) {
        int fd = open("locked", O_WRONLY | O_CREAT, 0755);
        if (flock(fd, LOCK_EX | LOCK_NB) || write(fd, block, sizeof block) != sizeof block || lseek(hot, 0, SEEK_SET))
            return 1;
        for (int i = 0; i < 12; i++)
            (void)!read(hot, block, 512);
        if (close(fd) || (round % 2 && (execv("locked", argv), errno != ENOEXEC)))
            return 2;
    }
}
END
    head -c 8M /dev/zero >hot
    rwsched nice -- ./closer || fail "status $?"
}

# Go's threads sleep for a few microseconds as they look for work. Only its monitor sleeps for longer.
a_thread_that_may_yet_write_does_not_rest() {
    $CC -static -x c -o gopher - <<'END' || exit 1
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>
__attribute__((used, section(".go.buildinfo"))) static char block[64 << 10] = "Go";
int main(void)
{
    (void)!write(1, block, 1);
    for (int i = 0; i < 100; i++)
        syscall(SYS_nanosleep, &(struct timespec){0, 3000}, 0);
    for (int i = 0; i < 63; i++)
        (void)!write(1, block, sizeof block);
}
END
    rwsched run --wbps 100M --summary=json -- ./gopher >file 2>said || fail "$(<said)"
    same "$(total said .write.ops)" 64
}

# It begins to write while it rests.
what_went_unseen_is_dropped_too() {
    $CC -D_GNU_SOURCE -static -x c -o late - <<'END' || exit 1
#include <fcntl.h>
#include <unistd.h>
static char block[64 << 10];
int main(void)
{
    for (int i = 0, hot = open("hot", O_RDONLY); i < 12; i++)
        (void)!read(hot, block, 512);
    int fd = creat("written", 0644);
    for (int i = 0; i < 512; i++) {
        if (write(fd, block, sizeof block) != sizeof block || (i == 256 && usleep(200000)))
            return 1;
    }
    return fsync(fd) || close(fd);
}
END
    head -c 8M /dev/zero >hot
    rwsched nice -- ./late || fail "status $?"
    between "$(fincore -nb -o RES written)" 0 65536
    between "$(fincore -nb -o RES hot)" 8388608 8388608
}

# A large program's page faults are free, and the reads that come between them must not be.
pays_for_reads_after_a_cold_start() {
    "${CC:-cc}" -static -o cold -xc - <<'END'
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>
static const char ballast[32 << 20] __attribute__((aligned(4096))) = {1};
static char buffer[128 << 10];
int main(void)
{
    madvise((void *)(uintptr_t)ballast, sizeof ballast, MADV_RANDOM);
    for (const volatile char *page = ballast + (16 << 20); read(0, buffer, sizeof buffer) > 0; page += 128 << 10)
        (void)*page;
}
END
    random_file input 8 && sync cold && vmtouch -qe cold input
    timed rwsched run --rbps 8M -- ./cold <input
    between "$seconds" 0.9 100
}

is_short_as_ever() {
    timeout 20 ./short_calls "$@" >expected || fail "status $? on its own"
    rwsched run --bps 400M -- ./short_calls "$@" >actual || fail "status $?"
    same "$(<actual)" "$(<expected)"
}

first_thread_sees_nothing() {
    rwsched run --bps 100G -- ./first_thread "$1" >faults || fail "status $?"
    same "$(<faults)" 0
}

# The further lines of a record begin with a space.
reads_one_record() {
    same "$(rwsched nice -- busybox dd if=/dev/kmsg bs=8k count=1 status=none | grep -vc '^ ')" 1
}

ignored_signals_spoil_no_call() {
    rm -f stop
    (sleep 1 && touch stop) &
    rwsched run --bps 400M -- ./bystander 1
}

# random_calls_agree_with SEED OPTION...
random_calls_agree_with() {
    timeout 120 ./random_calls "$1" 150 >expected || fail "status $? on its own"
    rwsched "${@:2}" --summary -- ./random_calls "$1" 150 >actual 2>said || fail "status $?: $(<said)"
    cmp -s expected actual || fail "$(diff -U5 expected actual | head -n 24)"
    grep -Eq '^default .* write .* [KM]iB' said || fail "$(<said)"
    eventually no_helper_is_left
}

build_static bystander programs/bystander.c
build_static first_thread programs/first_thread.c
build_static short_calls programs/short_calls.c
build_static ways programs/ways{,_libc,_uring}.c
build_static random_calls programs/random_{aio,blocking,calls,kills}.c

check "small writes" is_limited write "${dd_4_mib[@]}"
for way in calls calls-whole calls-direct syscall-vector aio liburing liburing-direct liburing-async; do
    for operation in read write; do
        check "static $way, to $operation" is_limited $operation ./ways $way $operation file 4
    done
done
check "static copy" is_limited write ./ways copy write file 4
check "static hints" is_limited read ./ways hints read file 4
check "from a script" is_limited write sh -c "${dd_4_mib[*]}; true"
check "from a script that wipes the environment" is_limited write env -i "$(command -v busybox)" "${dd_4_mib[@]:1}"
check "by posix_spawn" is_limited write "$BUILD_DIR/test/programs/launcher" spawn ./ways calls write file 4
printf '#!%s sh\n%s\n' "$(command -v busybox)" "${dd_4_mib[*]:1}" >script && chmod +x script
check "a script with a static interpreter" is_limited write ./script
check "always: raw system calls" is_limited write --supervise=always "$WAYS" syscall-inline write file 4
check "always: fio with io_uring" is_limited write --supervise=always fio --name=a --filename=file --size=4M --rw=write \
    --bs=16k --direct=1 --ioengine=io_uring --iodepth=8 --output=/dev/null
check "always: a command inside keeps its own limit" is_limited write --wbps 1G --supervise=always \
    "$BUILD_DIR/rwsched" run --supervise=auto --wbps 16M "$WAYS" calls write file 4
check "classes by path and process" has_classes_by_path_and_process
check "a child that the library serves is counted once" a_served_child_is_counted_once
check "only programs that need it are traced" only_those_that_need_it_are_traced
check "a cold start" pays_for_reads_after_a_cold_start
check "a lease and a lock" keeps_its_lease_and_frees_its_lock
check "an exec that fails" an_exec_fails_as_it_would
check "it makes way for another tracer" makes_way_for_another_tracer
check "it rests while nothing needs holding" rests_while_nothing_needs_holding
check "it rests while the job reads from the cache" rests_while_it_reads_from_the_cache
check "a close that goes unseen frees the file" a_close_that_goes_unseen_frees_the_file
check "a thread that may yet write does not rest" a_thread_that_may_yet_write_does_not_rest
check "what went unseen is dropped too" what_went_unseen_is_dropped_too
check "ignored signals spoil no call" ignored_signals_spoil_no_call
for case in time-out reset-reader reset-writer shut alarm descriptors late-descriptor \
    late-batch-{reader,writer,on-stream} reset-batch-reader; do
    check "a short call: $case" is_short_as_ever "$case"
    check "a short call: $case, threaded" is_short_as_ever "$case" threaded
done
check "a signal for the process reaches its first thread" first_thread_sees_nothing signals
check "a signal that another thread takes cuts no copy short" first_thread_sees_nothing copies
check "a wait for AIO events goes on" is_short_as_ever late-event
check "a wait on an io_uring goes on" is_short_as_ever late-completion
if dd if=/dev/kmsg of=/dev/null bs=8k count=1 iflag=nonblock 2>/dev/null; then
    check "a device gives one record to a read" reads_one_record
else
    skip "a device gives one record to a read" "/dev/kmsg cannot be read"
fi
check "its environment is as given" sees_no_difference env -i A=1 "$(command -v busybox)" env
check "its name, status and descriptors too" sees_no_difference busybox sh -c 'echo $0; ls /proc/$$/fd; wait; exit 3'
check "never" runs_with_one_line "is statically linked, so its I/O is not scheduled" rwsched run --supervise=never
check "under another tracer" runs_with_one_line "traces it already" rwsched nice strace -o /dev/null -f env
check "a job inside a traced one" is_limited write --wbps 1G busybox env "$BUILD_DIR/rwsched" run --wbps 16M "${dd_4_mib[@]}"
check "a bad mode" fails_with 125 "did you mean 'always'?" rwsched run --supervise=alwys true
if ((EUID == 0)); then
    check "without /proc" is_limited write unshare --mount sh -c 'mount -t tmpfs none /proc; "$@"' sh "${dd_4_mib[@]}"
    check "in another PID namespace" is_limited write unshare --pid --fork --mount-proc "${dd_4_mib[@]}"
    check "in a chroot" in_a_chroot
    check "a change of user" keeps_its_limit_after_a_change_of_user
    check "it needs no root" needs_no_root
    check "set-user-ID programs" keeps_its_privilege
else
    skip "other users" "that needs root"
fi
check "a daemon does not hold the output" a_daemon_does_not_hold_the_output
check "SIGTERM ends a long wait" sigterm_ends_a_long_wait
if ((EUID == 0)) && setpriv --groups 1000000000 true 2>/dev/null; then
    check "SIGTERM ends a long wait, for a user in many groups" sigterm_ends_a_long_wait setpriv --groups "$(seq -s , 1000000000 1000000500)"
else
    skip "a user in many groups" "setting groups needs root"
fi
check "job control" job_control_works
check "a signal still interrupts a wait on a pipe" a_signal_still_interrupts_a_wait_on_a_pipe

for ((seed = ${SEED:-1}; seed == ${SEED:-1} || SECONDS < ${SOAK:-0}; seed += 2)); do
    check "random calls, seed $seed" random_calls_agree_with $seed nice --latency 100us
    check "random calls, seed $((seed + 1)), under a limit" random_calls_agree_with $((seed + 1)) run --bps 200M
done
