#!/usr/bin/env bash
# Hosts that restrict us: seccomp filters, faked clocks, and preloads that must come first.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

filtered=$BUILD_DIR/test/programs/filtered
slow=(RWSCHED_STATS=stats "RWSCHED_LIMIT=wbps=16M,burst=0" "RWSCHED_RULES=match path=*.other class=bypass")
ulimit -c 0

# held_or_told ARGUMENT...: if the program lives under that filter without us, it does so with us.
# Its 768 KiB are then held, or there is a message.
held_or_told() {
    local said
    timeout 20 "$filtered" "$@" 2>/dev/null || return 0
    rm -f stats "/dev/shm/rwsched.$(new_domain)"
    echo "$*" >>survived
    if (($# > 3)); then
        said=$(timeout 20 "$filtered" "${@:1:3}" env LD_PRELOAD="$LIBRARY" RWSCHED_DOMAIN="$(new_domain)" \
            "${slow[@]}" "${@:4}" 2>&1)
    else
        said=$(under RWSCHED_DOMAIN="$(new_domain)" "${slow[@]}" "$filtered" "$@" 2>&1)
    fi || fail "status $? with $*: $said"
    [[ $said == rwsched:* ]] || was_held "$*"
}

was_held() {
    rwsched stat --format json "$(new_domain)" >stats || fail "no domain with $1"
    (between "$(total stats .write.queue_us.total)" 1000 1e12) || fail "not held with $1"
}

# each_call_forbidden ACTION [COMMAND]: every call that the sources name, and those of libc's threads.
each_call_forbidden() {
    local call
    rm -f survived
    for call in $(grep -rhoE '\bSYS_[a-z0-9_]+' "$SOURCE_DIR/src" --include='*.[ch]' --exclude-dir=tracer | cut -c 5- | sort -u) \
        clone3 rseq set_robust_list madvise mprotect getcpu; do
        # A filter that the library did not see being made can be probed only by a child.
        [[ $# == 2 && $call == @(clone|wait4|waitid|prctl|exit|exit_group|rt_sigprocmask) ]] ||
            held_or_told "$1" only "$call" "${@:2}"
    done
    between "$(wc -l <survived)" 40 1000
}

# The least that the program needs by itself.
a_tight_filter_passes_io_through() {
    local needs=openat,close,write,pwrite64,pread64,io_setup,io_submit,io_getevents,io_pgetevents,brk,exit_group
    "$filtered" "$1" all-but $needs || fail "status $? without the library"
    fails_with 0 "seccomp filter forbids" under "${slow[@]}" "$filtered" "$1" all-but $needs
}

# systemd_set NAME...: the calls in those groups, with commas.
systemd_set() {
    local name
    for name in "$@"; do
        # shellcheck disable=SC2046 # the members are separate words
        if [[ $name == @* ]]; then systemd_set $(systemd-analyze syscall-filter "$name" | grep '^  *[@a-z_]'); else printf %s, "$name"; fi
    done
}

# As SystemCallFilter=@system-service and SystemCallFilter=~@privileged @resources.
a_hardened_unit_stays_scheduled() {
    same "$(timeout 20 "$filtered" kill only "$(systemd_set @privileged @resources)" \
        "$filtered" kill all-but "$(systemd_set @system-service)" \
        env LD_PRELOAD="$LIBRARY" RWSCHED_DOMAIN="$(new_domain)" RWSCHED_GROUP="$(id -g)" "${slow[@]}" "$filtered" 2>&1
        echo $?)" 0
    was_held "the unit"
}

# The child inherits a filter under which it cannot start another to probe.
a_child_learns_the_filter_from_its_parent() {
    same "$(under RWSCHED_DOMAIN="$(new_domain)" "${slow[@]}" "$filtered" kill only clone,clone3,getrusage,fork \
        "$filtered" 2>/dev/null; echo $?)" 0
}

# With the options that libvirt gives it.
qemu_stays_scheduled() {
    truncate -s 8M guest.raw
    timed under RWSCHED_LIMIT=wbps=8M RWSCHED_STATS=qemu.stats qemu-system-x86_64 -S -machine none -nodefaults \
        -display none -monitor stdio -drive "if=none,id=disk,file=guest.raw,format=raw,cache=none,aio=$1" \
        -sandbox on,obsolete=deny,elevateprivileges=deny,spawn=deny,resourcecontrol=deny \
        <<<$'qemu-io disk "write -P 7 0 4M"\nquit'
    between "$seconds" 0.45 20
    same "$(head -c 4M guest.raw | tr -d '\7')" ""
}

write_2m=(dd if=/dev/zero of=data bs=64k count=32 oflag=direct status=none)

# keeps_time PREFIX...: a member with that clock is held for the right time, and so is the next.
keeps_time() {
    local member=(rwsched run --domain "$(new_domain)" -r 'class default wbps=8M' -- "${write_2m[@]}")
    for _ in 1 2; do
        timed timeout -k 1 30 "$@" "${member[@]}"
        between "$seconds" 0.2 10
        timed "${member[@]}"
        between "$seconds" 0.2 10
    done
}

asan_stays_first() {
    echo 'int main(void) { return 0; }' | gcc -fsanitize=address -x c -o checked - || fail "cannot link"
    export ASAN_OPTIONS=detect_leaks=0
    LD_PRELOAD=$(gcc -print-file-name=libasan.so) "$BUILD_DIR/rwsched" run -- ./checked || fail "status $? if preloaded"
    rwsched run -- ./checked || fail "status $? if only linked"
}

check "each call forbidden by the program" each_call_forbidden kill
check "each call forbidden before the start" each_call_forbidden kill "$filtered"
check "each call failed before the start" each_call_forbidden errno "$filtered"
for action in kill trap errno; do
    check "a tight filter: $action" a_tight_filter_passes_io_through $action
done
check "strict mode" fails_with 0 "seccomp filter forbids" under "${slow[@]}" "$filtered" strict
check "a filter that forbids probing" a_child_learns_the_filter_from_its_parent
check "a hardened systemd unit" a_hardened_unit_stays_scheduled
check "QEMU's sandbox, with threads" qemu_stays_scheduled threads
check "QEMU's sandbox, with native AIO" qemu_stays_scheduled native
for clock in "2001-01-01 00:00:00" +10y "+0 x100" "+0 x0.01"; do
    check "faketime $clock" keeps_time faketime -f "$clock"
done
if unshare --time --fork true 2>/dev/null; then
    check "a time namespace" keeps_time unshare --time --fork --monotonic 1000000
else
    skip "a time namespace" "it needs root, and Linux 5.6"
fi
check "AddressSanitizer" asan_stays_first
