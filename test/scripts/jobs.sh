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
