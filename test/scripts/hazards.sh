#!/usr/bin/env bash
# With default settings we only delay and advise. So signals, races, rings and unusual programs must
# come out the same under `nice` with a limit as they do alone.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

HAZARDS=$BUILD_DIR/test/programs/hazards
options=(--bps 16M)

# is_the_same COMMAND...: in what it prints, on either stream.
is_the_same() {
    local alone held
    alone=$(timeout 60 "$@" 2>&1) || fail "status $? without us: $alone"
    held=$(rwsched nice "${options[@]}" -- "$@" 2>&1) || fail "status $?: $held"
    same "$held" "$alone"
}

a_rings_own_file_is_held() {
    timed rwsched run --wbps 4M -- "$HAZARDS" installed-file "$1"
    between "$seconds" 0.42 20
}

a_still_file_is_read_in_parts() {
    random_file still 2 && sleep 0.05
    rwsched run --domain "$(new_domain)" --rbps 16M -- dd if=still of=/dev/null bs=2M count=1 iflag=direct status=none
    between "$(rwsched stat --format json "$(new_domain)" | jq '.devices[0].read | .parts / .ops')" 4 64
}

only_shared_domains_catch_sigbus() {
    same "$(rwsched nice -- sed -n 's/^SigCgt:.*\(.\).$/\1/p' /proc/self/status)" 0
    options=(--domain "$(new_domain)" --group "$(id -g)")
    same "$(rwsched nice "${options[@]}" -- sed -n 's/^SigCgt:.*\(.\).$/\1/p' /proc/self/status)" 4
    is_the_same "$HAZARDS" bus-error
}

# built_with COMPILER OPTION...: a program that writes a file.
built_with() {
    "$@" -x c -o built - <<<'#include <stdio.h>
int main(void) { return fputs("done", fopen("made", "w")) < 0 || puts("done") < 0; }' || exit 1
    is_the_same ./built
}

another_loader() {
    local loader
    loader=$(ldd /bin/true | awk '/ld-linux/ { print $1 }')
    # This copy searches nowhere, as those of Nix and Guix do not search the host.
    sed 's,/etc/ld\.so\.cache,/etc/no.so.cache,; s,/lib/,/nil/,g' "$loader" >ld-linux.so && chmod +x ld-linux.so
    mkdir -p own && cp "$(ldd /bin/true | awk '/libc\.so/ { print $3 }')" own
    built_with "$CC" "-Wl,-dynamic-linker,$PWD/ld-linux.so,-rpath,$PWD/own"
}

relative_rules_survive_a_change_of_directory() {
    echo 'class default wbps=5M' >relative.rules
    under RWSCHED_CONFIG=relative.rules RWSCHED_STRICT=1 sh -c 'cd / && exec true' || fail "status $?"
}

newer_names_are_hooked() {
    local names
    names=$(nm -D --defined-only "$LIBRARY" | awk '{ print $3 }')
    same "$(sed -n 's/^__isoc23_//p' <<<"$names")" "$(sed -n 's/^__isoc99_//p' <<<"$names")"
}

while read -r scene variant; do
    check "$scene${variant:+: $variant}" is_the_same "$HAZARDS" "$scene" "$variant" </dev/null
done <<END
killed-writer direct
killed-writer direct, kill
killed-writer direct, extending
killed-writer direct, aio, kill
killed-writer handler
killed-writer handler, extending
racing-writers
racing-writers extending
racing-writers direct, extending
racing-reader direct
racing-reader direct, late
registered-file
polled-ring
buffered-aio
many-contexts
unshare direct, aio
small-stack
bus-error
descriptors
flag-changes
END
check "a file that a ring opens is held" a_rings_own_file_is_held opened
check "a file that a ring installs is held" a_rings_own_file_is_held updated
check "a file that does not change is read in parts" a_still_file_is_read_in_parts
check "only shared domains catch SIGBUS" only_shared_domains_catch_sigbus
check "a program with LeakSanitizer" built_with "$CC" -fsanitize=address
check "a program for musl" built_with musl-gcc
check "a program with a loader of its own" another_loader
check "relative rules survive a change of directory" relative_rules_survive_a_change_of_directory
check "glibc's newer names are hooked" newer_names_are_hooked
