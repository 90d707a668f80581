#!/usr/bin/env bash
# What the library needs and exports, and programs that were linked with earlier ones.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

mapfile -t interface < <(sed -n 's/^int \(rwsched_[a-z_]*\)(.*/\1/p' "$SOURCE_DIR/include/rwsched.h" | sort)

links_only_libc_and_libaio() {
    same "$(readelf -d "$LIBRARY" | grep -o 'Shared library: \[[a-z]*' | sed 's/.*\[//' | grep -v '^ld' | sort | xargs)" \
        "libaio libc"
}

# exports_only_hooks_and_its_interface LIBRARY
exports_only_hooks_and_its_interface() {
    local libraries
    readelf --dyn-syms -W "$1" | awk '$4 ~ /FUNC|OBJECT|TLS/ && $6 == "DEFAULT" && $7 != "UND" { print $8 }' |
        sort >ours || fail "cannot read $1"
    same "$(grep -cxE 'pread64|io_submit|fwrite' ours)" 3
    same "$(sed -n 's/@@RWSCHED_[0-9.]*$//p' ours | grep ^rwsched_ | sort | xargs)" "${interface[*]}"
    mapfile -t libraries < <(ldd "$1" | awk '/=>/ { print $3 }')
    nm -D --defined-only "${libraries[@]}" | awk '{ sub(/@.*/, "", $3); print $3 }' | sort -u >theirs
    same "$(comm -23 ours theirs | grep -Ev '^(rwsched_.*@@|RWSCHED_|io_uring_|__isoc23_|__asan_default_options$)')" ""
}

a_missing_library_fails_that_check() {
    ! (exports_only_hooks_and_its_interface absent.so) || fail "it passed"
}

# The first library had no symbol versions. This stand-in has its names and nothing else.
a_program_linked_without_versions_runs() {
    printf 'int %s(void) { return -1; }\n' "${interface[@]}" |
        $CC -shared -fPIC -Wl,-soname,librwsched.so.0 -x c -o librwsched.so - || exit 1
    $CC -I"$SOURCE_DIR/include" -Wl,-z,now -o old -x c - -L. -lrwsched <<'END' || exit 1
#include <rwsched.h>
#include <unistd.h>
int main(void)
{
    struct rwsched_counters counters;
    return rwsched_is_active() != 1 || rwsched_add_class("a") || rwsched_set_shares("a", 5) ||
           rwsched_set_limit("a", RWSCHED_WIOPS, 1000) || rwsched_set_thread_class("a") ||
           rwsched_set_fd_class(1, "a") || write(1, "four", 4) != 4 ||
           rwsched_get_counters("a", &counters, sizeof counters) || counters.write.bytes != 4;
}
END
    same "$(readelf --version-info old | grep -c RWSCHED)" 0
    LD_LIBRARY_PATH=${LIBRARY%/*} timeout 20 ./old >written 2>messages || fail "status $?"
    same "$(<messages)" ""
}

check "dependencies" links_only_libc_and_libaio
check "exports" exports_only_hooks_and_its_interface "$LIBRARY"
check "exports: a missing library" a_missing_library_fails_that_check
check "a program linked before there were symbol versions" a_program_linked_without_versions_runs
