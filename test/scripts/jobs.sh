#!/usr/bin/env bash
# What a user typed for a command holds, whatever the domain's rules say.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

domain_rules="class fast shares=5000; class low shares=1
    match path=*.lifted class=fast; match path=*.free class=bypass; match path=*.lowered class=low"

# writes NAME OPTION...: 1 MiB in each of two processes, as one command. Sets `seconds`.
writes() {
    local write="dd if=/dev/zero bs=64k count=16 oflag=direct status=none"
    rwsched run --domain "$(new_domain)" -r "$domain_rules" -- true
    timed rwsched run --domain "$(new_domain)" "${@:2}" -- sh -c "$write of=a.$1 & $write of=b.$1; wait" 2>said
    same "$(<said)" ""
}

# lands_in CLASS NAME OPTION...
lands_in() {
    writes "${@:2}"
    same "$(rwsched stat --format json "$(new_domain)" | jq -r '.classes[] | select(.write.bytes > 0).name')" "$1"
}

# is_limited_in CLASS NAME OPTION...
is_limited_in() {
    lands_in "$@" --wbps 8M
    between "$seconds" 0.21 10
}

a_joiners_limit_is_its_own() {
    local domain write=(dd if=/dev/zero bs=64k count=16 oflag=direct status=none)
    domain=$(new_domain)
    rwsched run --domain "$domain" -- true
    "$BUILD_DIR/rwsched" run --domain "$domain" --class background --wbps 10K -- "${write[@]}" of=slow &
    trap 'kill -KILL $!' EXIT
    eventually test -s slow
    timed rwsched run --domain "$domain" --class background --wbps 100M -- "${write[@]}" of=fast
    between "$seconds" 0 20
    between "$(stat -c %s slow)" 1 500000
    same "$(rwsched stat "$domain" | grep '^class background')" "class background shares=10"
}

variables_do_the_same() {
    rwsched run --domain "$(new_domain)" -r "$domain_rules" -- true
    timed under RWSCHED_DOMAIN="$(new_domain)" RWSCHED_CLASS=background RWSCHED_LIMIT=wbps=8M \
        dd if=/dev/zero of=a.free bs=64k count=32 oflag=direct
    between "$seconds" 0.21 10
}

# signals_seen TARGET: how many SIGTERMs the command catches after one is sent to the wrapper, to its
# group, or to each process in turn as systemd does.
signals_seen() {
    timeout 60 python3 - "$1" "$BUILD_DIR/rwsched" <<'END'
import os, signal, subprocess, sys
counter = """import signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
print(flush=True)
seen = bool(signal.sigtimedwait([signal.SIGTERM], 20))
while signal.sigtimedwait([signal.SIGTERM], 0.5): seen += 1
print(int(seen))"""
run = subprocess.Popen([sys.argv[2], "run", sys.executable, "-c", counter], stdout=-1, start_new_session=True)
run.stdout.readline()
children = map(int, open(f"/proc/{run.pid}/task/{run.pid}/children").read().split())
for target in {"wrapper": [run.pid], "group": [-run.pid], "each": [run.pid, *children]}[sys.argv[1]]:
    os.kill(target, signal.SIGTERM)
print(run.communicate()[0].decode(), end="")
END
}

one_signal_arrives() {
    same "$(signals_seen "$1")" 1
}

# Four processes that write 2 MiB in all, and then note how long that took: 0.5 s at 4M.
cat >work <<'END'
began=$EPOCHREALTIME
for n in 1 2 3 4; do "$@" dd if=/dev/zero of=out.$n bs=64k count=8 oflag=direct status=none & done
wait
awk -v from="$began" -v to="$EPOCHREALTIME" 'BEGIN { print to - from }' >took.new && mv took.new took
END

# has_one_limit SCRIPT [PREFIX...]: the script runs ./work.
has_one_limit() {
    rm -f took
    timeout 60 "${@:2}" "$BUILD_DIR/rwsched" run --wbps 4M -- bash -c "$1" 2>said || fail "status $?: $(<said)"
    eventually test -e took
    between "$(<took)" 0.42 20
    same "$(<said)" ""
}

a_detached_job_keeps_its_domain_to_the_end() {
    # shellcheck disable=SC2016 # the inner shell expands it
    has_one_limit 'echo $RWSCHED_DOMAIN >name; setsid bash -c "sleep 0.3; bash work" >&2 &'
    eventually test ! -e "/dev/shm/rwsched.$(<name)"
}

an_inner_limit_holds_too() {
    rm -f took
    same "$(rwsched nice --wbps 100M -- rwsched nice -- rwsched run --wbps 4M -- bash work 2>&1)" ""
    between "$(<took)" 0.42 20
}

a_limit_ends_with_its_job() {
    local domain
    domain=$(new_domain)
    rwsched nice --domain "$domain" "$@" --wbps 10K -- true
    same "$(rwsched stat "$domain" | grep -c wbps)" 0
    timed rwsched run --domain "$domain" "$@" -- bash work
    between "$seconds" 0 20
}

jobs_that_define_a_class_share_its_limit() {
    rm -f took
    bash work "$BUILD_DIR/rwsched" run --domain "$(new_domain)" --class shared --wbps 4M --
    between "$(<took)" 0.42 20
}

# The first is held up just after it has given the domain its name.
jobs_share_it_with_one_that_is_still_starting() {
    strace -o /dev/null -e trace=linkat -e inject=linkat:delay_exit=3s \
        "$BUILD_DIR/rwsched" run --domain "$(new_domain)" --class shared --wbps 4M -- true &
    trap wait EXIT
    eventually test -e "/dev/shm/rwsched.$(new_domain)"
    jobs_that_define_a_class_share_its_limit
}

a_jobs_limit_is_shown() {
    local domain
    domain=$(new_domain)
    rwsched run --domain "$domain" -- true
    "$BUILD_DIR/rwsched" nice --domain "$domain" --class background --wbps 3M -- sleep 30 &
    trap 'kill $!' EXIT
    eventually sh -c "rwsched stat $domain | grep -x 'job $! in class background wbps=3M yield=yes'"
    same "$(rwsched stat --format json "$domain" | jq -c .jobs)" \
        "[{\"pid\":$!,\"class\":\"background\",\"yields\":true,\"limits\":{\"wbps\":3145728}}]"
    fails_with 0 "job $! was started with wbps=3M, which still holds" rwsched set "$domain" background wbps=max
}

a_backup_may_make_the_domain() {
    rwsched run --domain "$(new_domain)" --class background -- true
    same "$(rwsched run --domain "$(new_domain)" -c "$SOURCE_DIR/man/examples/postgresql.rules" -- true 2>&1)" ""
    contains "$(rwsched stat "$(new_domain)")" "class foreground shares=1000 p99=10ms"
}

# Stops, kills and statuses then need no passing on.
it_becomes_the_command() {
    # shellcheck disable=SC2016 # the inner shell expands it
    "$BUILD_DIR/rwsched" nice "$@" -- sh -c 'echo $$ $(cat /proc/$$/task/$$/children | wc -w) >self; kill -STOP $$' 2>said &
    trap 'kill -KILL $! 2>/dev/null' EXIT
    eventually grep -q '^State:.T' "/proc/$!/status"
    # Its one child is the shell that counts them.
    same "$(<self)" "$! 1"
    kill -KILL $!
    wait $!
    same $? 137
    (($# == 0)) || eventually grep -q 'no I/O\|^class' said
}

# The command may be one that waits until it has no children.
a_reaper_is_left_no_child() {
    timed timeout 20 python3 -c 'import ctypes, os, sys
ctypes.CDLL(None).prctl(36, 1)
os.execv(sys.argv[1], sys.argv[1:])' "$BUILD_DIR/rwsched" nice -- perl -e 'exit(wait() != -1)'
}

many_processes_wake_no_more_than_few() {
    /usr/bin/time -f %w -o waits "$BUILD_DIR/rwsched" run --wiops 1000 -- python3 -S -c 'import mmap, os
fd, page = os.open("many", os.O_CREAT | os.O_WRONLY | os.O_DIRECT), mmap.mmap(-1, 4096)
os.posix_fallocate(fd, 0, 500 << 12)
closed, gate = os.pipe()
for n in range(500):
    if os.fork() == 0:
        os.close(gate), os.read(closed, 1)
        for _ in range(4): os.pwrite(fd, page, n << 12)
        os._exit(0)
os.close(gate)
for _ in range(500): os.wait()' || fail "status $?"
    # Each would wake 80 times in these two seconds, if it watched the timekeeper as a lone one does.
    between "$(<waits)" 2000 18000
}

short_threads_are_not_taken_for_an_escape() {
    same "$(rwsched run --wbps 200M -- python3 -c 'import mmap, os, threading
fd, block = os.open("threads", os.O_CREAT | os.O_WRONLY | os.O_DIRECT), mmap.mmap(-1, 65536)
for n in range(400):
    thread = threading.Thread(target=os.pwrite, args=(fd, block, n << 16))
    thread.start(), thread.join()' 2>&1)" ""
}

# strace stands in for a kernel that counts nothing.
a_limit_holds_without_the_kernels_counts() {
    timed strace -fqq -o /dev/null -e trace=getrusage -e inject=getrusage:retval=0 \
        "$BUILD_DIR/rwsched" run --wbps 4M -- dd if=/dev/zero of=uncounted bs=64k count=32 status=none
    between "$seconds" 0.42 20
}

check "it becomes the command" it_becomes_the_command
check "it becomes the command, with --summary" it_becomes_the_command --summary
check "a reaper is left no child" a_reaper_is_left_no_child
check "one limit: detached" a_detached_job_keeps_its_domain_to_the_end
check "one limit: with rwsched inside" has_one_limit "bash work rwsched nice --"
check "one limit: with a higher one inside" has_one_limit "bash work rwsched run --wbps 100M --"
check "one limit: with other variables inside" has_one_limit "bash work env RWSCHED_LIMIT=wbps=100M RWSCHED_CLASS=foreground"
# shellcheck disable=SC2016 # the inner shell expands these
{
    check "one limit: after a logout has removed the domain" has_one_limit 'rm /dev/shm/rwsched.$RWSCHED_DOMAIN; bash work'
    check "one limit: with the monitor killed" has_one_limit 'kill -KILL $(cut -d , -f 3 <<<$RWSCHED_JOB); bash work; true'
}
if "${UNSHARE[@]}" true 2>/dev/null; then
    check "one limit: with /dev/shm full" has_one_limit "bash work" \
        "${UNSHARE[@]}" sh -c 'mount -t tmpfs -o size=1M none /dev/shm && exec "$@"' sh
else
    skip "one limit: with /dev/shm full" "a mount namespace needs root, or user namespaces"
fi
check "an inner job's own limit holds too" an_inner_limit_holds_too
check "a limit ends with its job" a_limit_ends_with_its_job
check "a limit ends with its job, in a new class" a_limit_ends_with_its_job --class backup -r 'class backup'
check "jobs that define a class share its limit" jobs_that_define_a_class_share_its_limit
check "jobs that define a class share its limit with one that is still starting" jobs_share_it_with_one_that_is_still_starting
check "a job's limit is shown, and set says that it stays" a_jobs_limit_is_shown
check "a backup may make the domain before the database" a_backup_may_make_the_domain
check "many processes wake no more than few" many_processes_wake_no_more_than_few
check "short threads are not taken for an escape" short_threads_are_not_taken_for_an_escape
check "a limit holds without the kernel's counts" a_limit_holds_without_the_kernels_counts
check "a foreign line does not lift" lands_in background lifted --class background
check "a foreign line does not free" lands_in background free --class background
check "a foreign line may lower" lands_in low lowered --class background
check "an own line may lift" lands_in fast lifted --class background -r 'match op=write class=fast'
check "with no class named, a foreign line holds" lands_in fast lifted
check "a limit in a class that exists" is_limited_in background other --class background
check "a limit in a new class" is_limited_in mine lifted --class mine
check "a limit follows I/O that is lowered" is_limited_in low lowered --class background
check "a limit follows I/O that is lifted" is_limited_in fast lifted
check "a limit holds against bypass" is_limited_in default free
check "a limit binds no other command" a_joiners_limit_is_its_own
check "RWSCHED_CLASS and RWSCHED_LIMIT" variables_do_the_same
for target in wrapper group each; do
    check "one SIGTERM to: $target" one_signal_arrives $target
done
