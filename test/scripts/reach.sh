#!/usr/bin/env bash
# All that a dynamically linked program does to a disk is scheduled, or else the user is told.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
isolate

WAYS=$BUILD_DIR/test/programs/ways
LAUNCHER=$BUILD_DIR/test/programs/launcher

# is_limited WAY read|write [OPTION...]: 4 MiB at 16 MiB/s, of which the burst and the last part are free.
is_limited() {
    rm -f file
    if [[ $2 == read || $1 == scatter* ]]; then "$WAYS" calls-whole write file 4 && sync file; fi
    timed rwsched run "--${2:0:1}bps" 16M "${@:3}" -- "$WAYS" "$1" "$2" file 4 2>said
    same "$(<said)" ""
    between "$seconds" 0.18 100
}

# is_in_its_class WAY read|write
is_in_its_class() {
    is_limited "$1" "$2" --domain "$(new_domain)" -r "class default/mine; match path=file class=default/mine"
    rwsched stat --format json "$(new_domain)" >stats
    same "$(total stats "select(.name == \"default/mine\").$2.bytes")" $((4 << 20))
}

uring_policy_keeps_its_meaning() {
    "$WAYS" calls write file 4
    timed rwsched run --wbps 64K -r "option uring=$1" -- "$WAYS" liburing-direct write file 4 2>said
    between "$seconds" 0 20
    same "$(grep -c "uses io_uring" said)" "$2"
}

for way in syscall syscall-vector stdio-words stdio-wide mmap-stat mmap-read; do
    for operation in read write; do check "$way, to $operation" is_limited $way $operation; done
done
for way in copy clone clone-3 clone-function stdio-all stdio-exit; do check "$way" is_limited $way write; done
for way in stdio-old stdio-vscanf hints hints-readahead hints-memory; do check "$way" is_limited $way read; done
check "large folios" is_limited scatter write -r "class default writeback=kernel"
for way in aio aio-list aio-direct liburing{,-direct,-async,-polled,-timed,-fixed,-fixed-direct}; do
    for operation in read write; do check "$way, to $operation" is_in_its_class "$way" $operation; done
done
check "option uring=warn" uring_policy_keeps_its_meaning warn 1
check "option uring=ignore" uring_policy_keeps_its_meaning ignore 0

# stays_scheduled LAUNCHER...
stays_scheduled() {
    rm -f file
    timed rwsched run --wbps 16M -- "$@" 2>said
    same "$(<said)" ""
    between "$seconds" 0.18 100
}

# sees_what_it_was_given LAUNCHER...
sees_what_it_was_given() {
    same "$(rwsched nice -r "class a" --wbps 1M -- "$@" 2>&1 | sort)" "$("$@" 2>&1 | sort)"
}

own_settings_win() {
    rm -f file
    timed rwsched run --wbps 64K -- env -i RWSCHED_LIMIT=wbps=16M "$WAYS" calls write file 4
    between "$seconds" 0.18 20
    timed rwsched run --wbps 64K -- env -i RWSCHED_DISABLE=1 "$WAYS" calls write other 4
    between "$seconds" 0 20
}

libaio=$(ldd "$LIBRARY" | awk '/libaio/ { print $3 }')
job=("$WAYS" calls write file 4)
for way in execv fexecve syscall spawn; do
    check "a wiped environment, by $way" stays_scheduled "$LAUNCHER" $way "${job[@]}"
    check "what it sees, by $way" sees_what_it_was_given "$LAUNCHER" $way /usr/bin/env
done
for way in system popen; do
    check "a wiped environment, by $way" stays_scheduled "$LAUNCHER" $way "${job[*]}"
    check "what it sees, by $way" sees_what_it_was_given "$LAUNCHER" $way "env; echo \"\$0 'it''s' \$#\""
done
check "a wiped environment, twice" stays_scheduled env -i /bin/sh -c "/usr/bin/env -i ${job[*]}; true"
check "another preload in its place" stays_scheduled env -i LD_PRELOAD="$libaio" "${job[@]}"
check "what it sees, with another preload" sees_what_it_was_given env -i B=2 LD_PRELOAD="$libaio" /usr/bin/env
check "settings of its own win" own_settings_win

# The table in librwsched(7), row by row.
# is_told CAUSE RWSCHED-ARGUMENT...: about 24 MiB that are written.
is_told() {
    rm -f file
    rwsched "${@:2}" 2>said || fail "status $?: $(<said)"
    grep -Eq "^rwsched: not scheduled: .* (2[3-9]|[3-9][0-9])\.[0-9] MiB of .* written; .*$1" said || fail "$(<said)"
}

a_mapped_read_is_told() {
    "$WAYS" calls write file 24
    contains "$(rwsched nice -- sh -c "$WAYS mmap read file 24; true" 2>&1)" "mmap"
}

a_privileged_child_is_told() {
    mkdir -p user && give_away user && cp "$WAYS" "$BUILD_DIR/rwsched" user && chmod u+s user/ways || exit 1
    cp -r "$BUILD_DIR/.libs" user && cd user || exit 1
    timeout 100 "${UNPRIVILEGED[@]}" ./rwsched run -- sh -c './ways calls write file 24; true' 2>said
    contains "$(<said)" "ways is setuid, so its I/O is not scheduled; start rwsched with that privilege"
    contains "$(<said)" "the job ran a set-user-ID"
}

a_32_bit_program_is_told() {
    printf '\177ELF\1\1\1%0100d' 0 >old && chmod +x old
    contains "$(rwsched run -- sh -c './old; true' 2>&1)" "is a 32-bit program, so its I/O is not scheduled"
}

the_summary_always_has_it() {
    rm -f file
    contains "$(rwsched run --summary -- "$WAYS" calls write file 24 2>&1)" "of 24."
    contains "$(rwsched run --summary -- true 2>&1)" "not scheduled: "
}

# is_silent COMMAND...
is_silent() {
    rm -f file
    same "$(rwsched run -- "$@" 2>&1)" ""
}

check "told: mmap" is_told mmap run -- sh -c "$WAYS mmap write file 24; true"
check "told: mmap, to read" a_mapped_read_is_told
check "told: in a named domain" is_told mmap run --domain "test-$$-told" -- sh -c "$WAYS mmap write file 24; true"
check "told: raw io_uring" is_told "io_uring" run -- "$WAYS" uring-direct write file 24
check "told: SQPOLL without liburing" is_told "" run --supervise=always -- "$WAYS" uring-direct-polled write file 24
check "told: raw system calls" is_told "raw system calls" run -- \
    python3 -c 'import ctypes, os; os.write(1, b""); libc = ctypes.CDLL("libc.so.6")
libc.write(os.open("file", os.O_WRONLY | os.O_CREAT), bytes(24 << 20), 24 << 20)'
check "told: --supervise=never" is_told "nor be traced" run --supervise=never -- \
    sh -c "busybox dd if=/dev/zero of=file bs=1M count=24; true"
check "told: 32-bit programs" a_32_bit_program_is_told
if [[ $(xargs </proc/self/uid_map) == "0 0 4"* ]]; then
    check "told: set-user-ID programs" a_privileged_child_is_told
else
    skip "told: set-user-ID programs" "another user needs root"
fi
check "--summary says what escaped, if anything" the_summary_always_has_it
for way in calls calls-direct aio liburing-async liburing-direct-polled; do
    check "nothing escapes by $way" is_silent "$WAYS" $way write file 24
done
# shellcheck disable=SC2016 # split's shell expands it
check "nothing escapes from many short processes" is_silent sh -c 'head -c 24M /dev/zero | split -b 200K --filter="cat >\$FILE" - piece'
check "nothing escapes by native AIO" is_silent fio --name=a --filename=file --size=24M --rw=write --bs=64k \
    --direct=1 --ioengine=libaio --iodepth=8 --output=/dev/null
