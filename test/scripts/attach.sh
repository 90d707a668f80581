#!/usr/bin/env bash
# Holding processes that already run, and letting them go.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

tracer_of() {
    awk '/^TracerPid/ { print $2 }' "/proc/$1/status"
}

# start COMMAND...: sets `job`, which is killed when the check ends.
start() {
    "$@" &
    job=$!
    trap 'kill -KILL $job 2>/dev/null' EXIT
}

# grows_at LEAST MOST: in MiB/s, over that many SECONDS or 1.
grows_at() {
    local before began=$EPOCHREALTIME
    before=$(stat -c %s file)
    sleep "${3:-1}"
    between "$(jq -n "($(stat -c %s file) - $before) / 1048576 / ($EPOCHREALTIME - $began)")" "$1" "$2"
}

writes_steadily() {
    rm -f file
    start python3 -c '
import os, time
fd = os.open("file", os.O_WRONLY | os.O_CREAT)
for _ in range(4000):
    os.write(fd, bytes(65536))
    time.sleep(0.001)'
    eventually test -s file
}

# is_held_until COMMAND: which is evaluated.
is_held_until() {
    writes_steadily
    same "$(rwsched run --domain "$(new_domain)" --wbps 4M --pid "$job" 2>&1)" ""
    grows_at 3.7 4.3 1.5
    contains "$(rwsched stat "$(new_domain)")" "default"
    eval "$1" || fail "status $? from $1"
    eventually grep -q '^TracerPid:.0$' "/proc/$job/status"
    grows_at 8 1000 0.3
}

takes_present_and_future_children() {
    rm -f file go
    mkfifo go
    start sh -c '(read -r _ <go; dd if=/dev/zero of=file bs=64k count=32 status=none) & wait
        dd if=/dev/zero of=file bs=64k count=32 status=none'
    eventually pgrep -P "$job"
    rwsched run --wbps 8M -p "$job" || exit 1
    echo >go
    timed wait "$job"
    between "$seconds" 0.42 100
}

a_stopped_process_stays_stopped() {
    writes_steadily
    kill -STOP "$job"
    eventually grep -q '^State:.T' "/proc/$job/status"
    rwsched nice -p "$job" && grows_at 0 0 0.2 && rwsched remove -p "$job" && grows_at 0 0 0.2 || exit 1
    kill -CONT "$job"
    grows_at 8 1000 0.3
}

a_stopped_tracer_holds_nothing_up() {
    writes_steadily
    rwsched nice -p "$job" || exit 1
    kill -STOP "$(tracer_of "$job")"
    grows_at 2 1000 0.5
}

a_copy_in_progress_is_held_and_whole() {
    random_file source 64
    dd if=source iflag=nocache count=0 status=none
    rm -f go && mkfifo go
    start python3 -c '
import os
open("go").read()
assert os.copy_file_range(os.open("source", os.O_RDONLY), os.open("file", os.O_WRONLY | os.O_CREAT | os.O_TRUNC), 1 << 30) == 64 << 20'
    rwsched run --wbps 8M -p "$job" || exit 1
    echo >go
    sleep 0.3
    grows_at 6 10
    rwsched remove -p "$job" && wait "$job" && cmp source file
}

# Readahead comes in megabytes, for which it must not wait at once.
a_process_that_shares_memory_is_held_briefly() {
    random_file source 16
    dd if=source iflag=nocache count=0 status=none
    rm -f go && mkfifo go
    start python3 -c '
import mmap, os, time
shared, fd, longest = mmap.mmap(-1, 4096), os.open("source", os.O_RDONLY), 0
open("ready", "w")
open("go").read()
os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_SEQUENTIAL)
for offset in range(0, 4 << 20, 8192):
    began = time.monotonic()
    os.pread(fd, 8192, offset)
    longest = max(longest, time.monotonic() - began)
print(longest, file=open("longest", "w"))'
    eventually test -e ready
    rwsched run --rbps 4M -p "$job" || exit 1
    echo >go
    timed wait "$job"
    between "$seconds" 0.8 100
    between "$(<longest)" 0 0.2
}

several_are_let_go() {
    local pids
    start sh -c 'sleep 9 & exec sleep 9'
    eventually pgrep -P "$job"
    pids="$job $(pgrep -P "$job")"
    # shellcheck disable=SC2086 # as from pidof
    rwsched nice -p $pids && rwsched remove -p $pids || exit 1
    same "$(tracer_of "$job") $(tracer_of "${pids#* }")" "0 0"
    kill "${pids#* }"
}

another_tracer_is_named() {
    start sleep 30
    rwsched nice -p "$job" || exit 1
    fails_with 125 "process $(tracer_of "$job") traces it already" rwsched nice -p "$job"
}

another_users_is_refused() {
    start sleep 30
    mkdir -p user && cp "$BUILD_DIR/rwsched" user && give_away user
    fails_with 125 "it is another user's" "${UNPRIVILEGED[@]}" user/rwsched nice -p "$job"
}

# at_random SEED TIMES WAYS [retry]: each way is a signal for the tracer.
at_random() {
    local turn ways tracer
    read -ra ways <<<"$3"
    RANDOM=$1
    rm -f stop
    start "$BUILD_DIR/test/programs/bystander" "$1" "${@:4}"
    for ((turn = 0; turn < $2; turn++)); do
        if ((RANDOM % 2)); then set -- "$1" "$2" nice; else set -- "$1" "$2" run --bps 400M; fi
        "$BUILD_DIR/rwsched" "${@:3}" -p "$job" || fail "cannot attach at turn $turn"
        tracer=$(tracer_of "$job")
        between "$tracer" 2 1e9
        sleep "0.0$((RANDOM % 4))$((RANDOM % 10))"
        kill -"${ways[RANDOM % ${#ways[@]}]}" "$tracer"
        while kill -0 "$tracer" 2>/dev/null; do sleep 0.002; done
    done
    : >stop
    wait "$job"
}

on_a_file_system_that_heeds_signals() {
    mkdir -p near far && cd near || exit 1
    "$BUILD_DIR/test/programs/remote_files" "$SCRATCH/far" && cd ../far || exit 1
    at_random 1 60 TERM
}

clean_up() {
    fusermount3 -quz "$SCRATCH/far"
}

# shellcheck disable=SC2016 # the check evaluates them
{
    check "held, until the domain is removed" is_held_until 'rwsched remove "$(new_domain)"'
    check "held, until it is let go" is_held_until 'rwsched remove -p "$job"'
    check "held, until the tracer is killed" is_held_until 'kill -KILL "$(tracer_of "$job")"'
}
check "present and future children" takes_present_and_future_children
check "a stopped process" a_stopped_process_stays_stopped
check "a stopped tracer" a_stopped_tracer_holds_nothing_up
check "a long copy" a_copy_in_progress_is_held_and_whole
check "a process that shares memory" a_process_that_shares_memory_is_held_briefly
check "several are let go at once" several_are_let_go
check "another tracer" another_tracer_is_named
check "no such process" fails_with 125 "there is no such process" rwsched nice -p 4194303
check "no process ID" fails_with 125 "'tar' is no process ID" rwsched nice -p tar
check "nothing to let go" fails_with 1 "held by no tracer" rwsched remove -p $$
if ((EUID == 0)); then check "another user's" another_users_is_refused; else skip "another user's" "that needs root"; fi
if [[ -w /dev/fuse ]]; then
    check "taken at random, on a network file system" on_a_file_system_that_heeds_signals
else
    skip "on a network file system" "the kernel has no FUSE"
fi
for ((seed = ${SEED:-1}; seed == ${SEED:-1} || SECONDS < ${SOAK:-0}; seed++)); do
    check "taken and let go at random, seed $seed" at_random $seed 200 "TERM HUP INT"
    check "taken, and the tracer killed at random, seed $seed" at_random $seed 100 KILL retry
done
