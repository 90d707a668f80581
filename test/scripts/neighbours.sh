#!/usr/bin/env bash
# What else a process may have in it: other libraries, odd descriptors and limits, its own Ctrl-C.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

neighbour=$BUILD_DIR/test/programs/.libs/neighbour.so
errand=$BUILD_DIR/test/programs/errand
slow=(RWSCHED_STRICT=1 RWSCHED_STATS=stats "RWSCHED_LIMIT=bps=6M,burst=1ms")

# beside LIBRARIES: the errand's blocking writes are 2 MiB, which the neighbour must see just once.
beside() {
    rm -f stats
    same "$(under LD_PRELOAD="$1" "${slow[@]}" "$errand" high 2>&1; echo "status $?")" \
        $'neighbour saw 2097152\nstatus 0'
    between "$(total stats .write.queue_us.total)" 100000 1e12
}

# The parts before it succeed, but a short read would pass for the end of the file.
a_bad_sector_fails_the_whole_read() {
    random_file sectors 1
    fails_with 1 "Input/output error" under LD_PRELOAD="$LIBRARY $neighbour" "${slow[@]}" BAD_SECTOR=1 \
        dd if=sectors of=/dev/null bs=1M count=1 iflag=direct
}

# with_jemalloc LIBRARIES: it reads files while it starts, and writes its statistics at exit.
with_jemalloc() {
    local output
    output=$(random_calls_agree 1 LD_PRELOAD="$1" MALLOC_CONF=background_thread:true,stats_print:true \
        RWSCHED_RULES="device * max_inflight=1 max_request=64K" 2>&1) || fail "$output"
    contains "$output" "jemalloc statistics"
}

# The data file takes the lowest closed number, and the library has a message for each file.
with_closed_streams() {
    local closed
    for closed in '<&-' '>&-' '2>&-' '<&- >&- 2>&-'; do
        under "${slow[@]}" RWSCHED_LOG=debug RWSCHED_STATS=- sh -c "exec '$errand' high $closed" 2>/dev/null ||
            fail "status $? with $closed"
        same "$(stat -c %s data)" 1048576
    done
}

# On ext4 the new file gets the old one's inode number too.
a_deleted_log_is_not_mistaken_for_a_new_file() {
    # shellcheck disable=SC2016 # the inner shell expands it
    under RWSCHED_LOG=debug sh -c 'exec python3 -c "$0" 2>log' '
import os
os.close(2)
os.unlink("log")
assert os.open("fresh", os.O_RDWR | os.O_CREAT) == 2
os.write(2, b"mine")' 2>/dev/null || fail "status $?"
    same "$(<fresh)" mine
}

our_writes_raise_no_signal() {
    under RWSCHED_STATS=too-large prlimit --fsize=0 head -c 1 data >/dev/null 2>&1 || fail "statistics: status $?"
    under RWSCHED_STATS=- prlimit --fsize=0 head -c 1 data >/dev/null 2>log || fail "a message: status $?"
}

# interrupted COMMAND...: it would take over a minute. A terminal sends the signal, to the whole job.
interrupted() {
    timed timeout -k 5 30 python3 -c '
import os, pty, sys, time
child, terminal = pty.fork()
if child == 0:
    os.execvp("env", ["env", "--default-signal"] + sys.argv[1:])
while not os.path.exists("output") or os.path.getsize("output") == 0:
    time.sleep(0.05)
time.sleep(0.2)
os.write(terminal, b"\x03")
sys.exit(os.waitpid(child, 0)[1] == 0)' "$BUILD_DIR/rwsched" run --wbps 100K -- "$@"
    rm output
    between "$seconds" 0.2 20
}

check "another library before ours" beside "$neighbour $LIBRARY"
check "another library after ours" beside "$LIBRARY $neighbour"
check "a bad sector fails the whole of a split read" a_bad_sector_fails_the_whole_read
check "jemalloc before ours" with_jemalloc "libjemalloc.so.2 $LIBRARY"
check "jemalloc after ours" with_jemalloc "$LIBRARY libjemalloc.so.2"
check "closed standard streams" with_closed_streams
check "a reused inode" a_deleted_log_is_not_mistaken_for_a_new_file
check "a file size limit" our_writes_raise_no_signal
check "Ctrl-C, not caught" interrupted sh -c 'exec head -c 8M /dev/zero >output'
check "Ctrl-C, caught by dd" interrupted dd if=/dev/zero of=output bs=8M count=2 oflag=direct
check "Ctrl-C, caught by Python" interrupted python3 -c 'open("output", "wb").write(bytes(8 << 20))'
