#!/usr/bin/env bash
# The layers of src, and the rules for code inside a hook. Each check is also shown to fail.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

# One for each source there is, so that an object left by an older tree does not count.
mapfile -t objects < <(cd "$SOURCE_DIR" && find src -name '*.c' | while read -r file; do
    name=${file##*/}
    find "$BUILD_DIR/${file%/*}" -maxdepth 2 -regex ".*/\(librwsched_la\|libcommon_la\|libsched_la\|rwsched\)-${name%.c}\.o"
done)

# layers SOURCE-DIRECTORY [EXTRA-OBJECT...]
layers() {
    "$SOURCE_DIR/test/support/check_layers" "$@" "${objects[@]}"
}

layers_hold() {
    same "${#objects[@]}" "$(find "$SOURCE_DIR/src" -name '*.c' | wc -l)"
    layers "$SOURCE_DIR/src"
}

# compile FILE CODE [OPTION...]
compile() {
    mkdir -p "${1%/*}"
    $CC -D_GNU_SOURCE -x c -c -o "$1" "${@:3}" - <<<"$2"
}

# refuses_call FOLDER FUNCTION DEFINER
refuses_call() {
    compile "src/$1/probe.o" "void $2(void); void probe(void) { $2(); }" || exit 1
    fails_with 1 "$1/probe must not use $3 ($2)" layers "$SOURCE_DIR/src" "src/$1/probe.o"
}

refuses_a_circle() {
    compile src/sched/hen.o 'void egg(void); void hen(void) { egg(); }' || exit 1
    compile src/sched/egg.o 'void hen(void); void egg(void) { hen(); }' || exit 1
    fails_with 1 "sched/hen" layers "$SOURCE_DIR/src" src/sched/{hen,egg}.o
}

refuses_an_include() {
    cp -r "$SOURCE_DIR/src" sources && chmod -R u+w sources
    echo '#include "files/fd_table.h"' >>sources/domain/lock.h
    fails_with 1 "domain/lock must not use files/fd_table" layers sources
}

# imports [EXTRA-OBJECT...]
imports() {
    local library
    mapfile -t library < <(printf '%s\n' "${objects[@]}" | grep _la-)
    between "${#library[@]}" 50 1000
    "$SOURCE_DIR/test/support/check_imports" "$@" "${library[@]}"
}

# breaks_rule FUNCTION ARGUMENT
breaks_rule() {
    compile ./probe.o "void probe(char *text) { $1($2); }" -include stdio.h -include stdlib.h -include unistd.h || exit 1
    fails_with 1 "probe must not use $1" imports ./probe.o
}

# An inherited filter could kill the host for a call that was not tried first. Every program makes six of ours.
all_calls_are_probed() {
    local call unlisted=''
    for call in $(grep -rzoP --exclude-dir={cli,inspect,tracer} 'os_syscall(_array)?\(\s*SYS_\K\w+' "$SOURCE_DIR/src" -h |
        tr '\0' '\n' | sort -u | grep -vxE 'openat|read|close|mmap|munmap|exit_group'); do
        grep -qE "(PROBED|ASSUMED)\($call," "$SOURCE_DIR/src/os/filter_probe.c" || unlisted+=" $call"
    done
    same "$unlisted" ""
    [[ -n ${call:-} ]] || fail "no call was found"
}

check "no layer uses a higher one, and no files form a circle" layers_hold
check "an upward call is refused" refuses_call process aio_submit entry/aio/submit
check "a call between ways in is refused" refuses_call entry/aio transfer_run entry/blocking/transfer
check "the library may not call into the tracer" refuses_call lifecycle tracer_keep tracer/tracer
check "a circle is refused" refuses_a_circle
check "an upward include is refused" refuses_an_include
check "hooks: the library uses only what their rules allow" imports
check "hooks: each system call is probed" all_calls_are_probed
check "hooks: no allocator" breaks_rule free text
check "hooks: no stdio" breaks_rule puts text
check "hooks: no hooked function" breaks_rule close 3
check "hooks: no cancellation point" breaks_rule usleep 1
check "hooks: no exit" breaks_rule abort ""
