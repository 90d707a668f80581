#!/usr/bin/env bash
# Domains with more than one user.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
need_root "other users"
isolate

install_copy
chmod a+rwx "$SCRATCH"
mount -t tmpfs none /dev/shm || exit 99
R=$INSTALLED/bin/rwsched
echo secret >"file-4711"
chmod 600 file-4711

clean_up() {
    "$R" list | cut -f 1 | xargs -rn 1 "$R" remove
}

other() {
    timeout 60 "${UNPRIVILEGED[@]}" "$R" "$@"
}

# limit_holds_after PREFIX...: four processes write 512 KiB each.
limit_holds_after() {
    rm -f out-*
    # shellcheck disable=SC2016 # the inner shell expands it
    timed timeout 60 "$R" run --wbps 4M "$@" \
        sh -c 'for i in 1 2 3 4; do dd if=/dev/zero of=out-$i bs=64k count=8 status=none & done; wait' 2>said
    same "$(<said)" ""
    same "$(stat -c %u out-1)" 65534
    between "$seconds" 0.44 10
}

limit_holds_in_a_domain() {
    "$R" run --domain "$(new_domain)" -- true
    limit_holds_after --domain "$(new_domain)" --class background -- "${UNPRIVILEGED[@]}"
    fails_with 1 "another user" other stat "$(new_domain)"
}

root_administers() {
    local domain
    domain=$(new_domain)
    other run --domain "$domain" -- true
    "$R" reload "$domain" <(echo 'class a shares=3') || fail "status $?"
    "$R" set "$domain" a wbps=1M || fail "status $?"
    contains "$(other stat "$domain")" "class a shares=3 wbps=1M"
    contains "$("$R" stat "$domain")" "class a shares=3 wbps=1M"
    contains "$("$R" list | grep "^$domain")" read
    "$R" remove "$domain"
}

# share_domain RELOADER RULES: the other user makes it, and the reloader gives it rules. Sets `domain`.
share_domain() {
    domain=$(new_domain)
    export RWSCHED_GROUP=65534
    other run --domain "$domain" -- true
    echo "$2" >shared.rules
    "$1" reload "$domain" shared.rules || fail "status $?"
}

# root_reads_under RELOADER CONDITION CLASS: the class that root's read gets from that line.
root_reads_under() {
    share_domain "$1" "class guessed; match $2 class=guessed"
    PIN=4711 "$R" run --domain "$domain" -- dd if=file-4711 of=/dev/null status=none 2>said
    same "$("$R" stat --format json "$domain" | jq -r '.classes[] | select(.read.bytes > 0).name')" "$3"
    if [[ $3 == default ]]; then contains "$(<said)" "another user may have written"; else same "$(<said)" ""; fi
}

# root_cancels_under RELOADER ERROR: what io_cancel gives for the second of two reads, which is held.
root_cancels_under() {
    share_domain "$1" "option aio_cancel=held; class default riops=2 burst=0"
    same "$(timeout 60 "$R" run --domain "$domain" -- python3 -c '
import ctypes as c, errno, mmap, os, struct
aio, context, memory = c.CDLL(None), c.c_void_p(), mmap.mmap(-1, 4096)
fields = (os.open("file-4711", os.O_DIRECT), c.addressof(c.c_char.from_buffer(memory)), 4096)
reads = [c.create_string_buffer(struct.pack("20xIQQ24x", *fields)) for _ in range(2)]
assert aio.io_setup(2, c.byref(context)) == 0
assert aio.io_submit(context, 2, (c.c_void_p * 2)(*map(c.addressof, reads))) == 2
print(errno.errorcode[-aio.io_cancel(context, reads[1], c.create_string_buffer(32))])')" "$2"
}

# The member does I/O until the file "go-on" appears, and then once more.
# survives_truncation PYTHON-SET-UP
survives_truncation() {
    local domain member
    domain=$(new_domain)
    export RWSCHED_GROUP=65534
    rm -f go-on started
    other run --domain "$domain" -r 'class default iops=200 cached=charge' -- true
    timeout 60 "$R" run --domain "$domain" --summary -- python3 -c "
import os, signal, threading
$1
def work():
    fd = os.open('file-4711', os.O_RDONLY)
    while not os.path.exists('go-on'):
        assert os.pread(fd, 6, 0) == b'secret'
        open('started', 'w')
    print(os.pread(fd, 6, 0).decode())
threading.Thread(target=work).start()" >printed 2>said &
    member=$!
    eventually test -e started
    "${UNPRIVILEGED[@]}" truncate -s 0 "/dev/shm/rwsched.$domain"
    touch go-on
    wait $member || fail "status $?: $(<said)"
    same "$(<printed)" secret
    contains "$(<said)" truncated
}

the_programs_own_bus_error_still_kills() {
    ulimit -c 0
    fails_with 135 "" "$R" run -- python3 -c '
import mmap
file = open("mapped", "w+b")
file.truncate(4096)
memory = mmap.mmap(file.fileno(), 4096)
file.truncate(0)
memory[0]'
}

# RemoveIPC only unlinks what the user has in /dev/shm.
a_vanished_domain_is_noticed() {
    local domain rules='class background wbps=4M'
    domain=$(new_domain)
    same "$(other run --domain "$domain" -r "$rules" -- true 2>&1)" ""
    find /dev/shm -user 65534 -delete
    same "$(other run --domain "$domain" -r "$rules" -- true 2>&1)" ""
    find /dev/shm -user 65534 -delete
    fails_with 0 RemoveIPC other run --domain "$domain" --class background -- true
    other reload "$domain" /dev/null && other remove "$domain"
    same "$(other run --domain "$domain" -- true 2>&1)" ""
}

check "a limit across setpriv" limit_holds_after -- "${UNPRIVILEGED[@]}"
check "a limit across runuser" limit_holds_after -- runuser -u nobody --
check "a limit across a change of user, in a domain" limit_holds_in_a_domain
check "root watches and changes any domain" root_administers
for condition in 'env=PIN=47*' 'path=*-4711' fd=0; do
    check "another user cannot ask for $condition" root_reads_under other "$condition" default
done
check "another user may ask for op=read" root_reads_under other op=read guessed
check "root may ask for a path" root_reads_under "$R" 'path=*-4711' guessed
check "another user cannot make io_cancel succeed" root_cancels_under other EINVAL
check "root can" root_cancels_under "$R" EINPROGRESS
check "truncation" survives_truncation ""
check "truncation, with SIGBUS blocked" survives_truncation "signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGBUS])"
check "truncation, with SIGBUS caught" survives_truncation "signal.signal(signal.SIGBUS, lambda *_: os.abort())"
check "the program's own SIGBUS" the_programs_own_bus_error_still_kills
check "RemoveIPC" a_vanished_domain_is_noticed
