#!/usr/bin/env bash
# One scheduler across processes.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

read_data=(dd if=data of=/dev/null bs=64k iflag=direct status=none)

# bytes_read DOMAIN CLASS
bytes_read() {
    rwsched stat --format json "$1" | total /dev/stdin "select(.name == \"$2\").read.bytes"
}

has_read() {
    (($(bytes_read "$1" "$2") > ${3:-0}))
}

# start_reader DOMAIN OPTION...: sets `reader`, which the check's end kills.
readers=()
start_reader() {
    "$BUILD_DIR/rwsched" run --domain "$@" -- "${read_data[@]}" &
    reader=$!
    readers+=("$reader")
    trap 'kill -KILL "${readers[@]}" 2>/dev/null' EXIT
}

read_together() {
    for _ in 1 2 3 4; do
        under RWSCHED_DOMAIN="$1" RWSCHED_LIMIT=rbps=16M "${read_data[@]}" count=64 &
    done
    wait
}

members_share_a_limit() {
    local domain
    domain=$(new_domain)
    timed read_together "$domain"
    between "$seconds" 0.95 10
    same "$(bytes_read "$domain" default)" $((16 << 20))
    same "$(stat -c %a "/dev/shm/rwsched.$domain")" 600
}

a_pipeline_is_limited_in_total() {
    timed rwsched run --wbps 12M -- sh -c 'head -c 4M data | tee one | tee two | cat >three'
    between "$seconds" 0.92 10
    cmp one three
}

# survives SIGNAL
survives() {
    local domain victim
    domain=$(new_domain)
    start_reader "$domain" --rbps 16M
    victim=$reader
    start_reader "$domain" --rbps 16M
    eventually has_read "$domain" default
    kill "-$1" "$victim"
    timed wait "$reader"
    between "$seconds" 0 10
}

survives_chaos() {
    under RWSCHED_DOMAIN="$(new_domain)" \
        RWSCHED_RULES="device * read_iops=8k write_iops=8k read_bandwidth=1G write_bandwidth=1G" \
        "$BUILD_DIR/test/programs/chaos" 1 1000 >result || fail "status $?"
    cat result
    same "$(jq .crashes result)" 0
    between "$(jq .during result)" 0.05 1.01
    between "$(jq .alone result)" 0.7 1.03
    between "$(jq .together result)" 0.7 1.05
}

# settings_of DOMAIN CLASS
settings_of() {
    rwsched stat "$1" | sed -n "s|^class $2 ||p"
}

a_joiner_adds_and_never_overrides() {
    local domain
    domain=$(new_domain)
    rwsched run --domain "$domain" -r 'class a shares=5; class b; match path=data class=a' -- true
    contains "$(rwsched run --domain "$domain" -r 'class a shares=6; class a/new rbps=1G' -- sh -c /bin/true 2>&1)" \
        "already has other settings"
    same "$(settings_of "$domain" a)" shares=5
    same "$(settings_of "$domain" a/new)" "shares=100 rbps=1G"

    rwsched set "$domain" a shares=7
    same "$(under RWSCHED_DOMAIN="$domain" RWSCHED_RULES="class a shares=5" "${read_data[@]}" count=1 2>&1)" ""
    same "$(settings_of "$domain" a)" shares=7
    same "$(bytes_read "$domain" a)" 65536

    under RWSCHED_DOMAIN="$domain" RWSCHED_RULES="match path=data class=b" "${read_data[@]}" count=2
    same "$(bytes_read "$domain" b)" 131072
}

set_reaches_a_waiting_request() {
    local domain
    domain=$(new_domain)
    start_reader "$domain" --rbps 100
    eventually has_read "$domain" default
    fails_with 1 "did you mean 'rbps'? (nothing was changed)" rwsched set "$domain" default shares=3 rbsp=1M
    fails_with 1 "did you mean 'default'?" rwsched set "$domain" defualt rbps=1M
    same "$(settings_of "$domain" default)" "shares=100"
    contains "$(rwsched stat "$domain")" " in class default rbps=100"
    rwsched set "$domain" default rbps=max
    timed wait "$reader"
    between "$seconds" 0 10
}

reload_replaces_the_rules_of_running_members() {
    local domain
    domain=$(new_domain)
    echo 'class old rbps=1M; class gone shares=3; match path=data class=old' >live.rules
    start_reader "$domain" -c live.rules
    eventually has_read "$domain" old
    rwsched run --domain "$domain" -r 'class joined wbps=1M' -- true

    printf 'class old rbps=max\nclass new rbps=0\n' >live.rules
    fails_with 1 "live.rules:2: rbps=0" rwsched reload "$domain" live.rules
    same "$(settings_of "$domain" old)" "shares=100 rbps=1M"

    echo 'class new; match path=data class=new; device . max_inflight=2' >live.rules
    rwsched reload "$domain" live.rules || fail "status $?"
    wait "$reader"
    has_read "$domain" new $((4 << 20)) || fail "the open file kept its class"
    same "$(settings_of "$domain" gone)" shares=100
    same "$(settings_of "$domain" joined)" "shares=100 wbps=1M"
}

a_members_report_is_its_own() {
    local domain
    domain=$(new_domain)
    rwsched run --domain "$domain" -- "${read_data[@]}" count=3
    under RWSCHED_DOMAIN="$domain" RWSCHED_STATS=own "${read_data[@]}" count=1
    same "$(total own .read.bytes)" 65536
}

a_private_domain_goes_away() {
    local name
    name=$(rwsched run -- printenv RWSCHED_DOMAIN)
    [[ $name == private-* && ! -e /dev/shm/rwsched.$name ]] || fail "$name is still there"
    contains "$(under RWSCHED_DOMAIN="$name" true 2>&1)" "has ended"

    # shellcheck disable=SC2016 # the inner shell expands it
    name=$("$BUILD_DIR/rwsched" run -- sh -c 'echo "$RWSCHED_DOMAIN"; kill -KILL $$')
    eventually test ! -e "/dev/shm/rwsched.$name"

    # shellcheck disable=SC2016
    name=$("$BUILD_DIR/rwsched" run -- sh -c 'echo "$RWSCHED_DOMAIN"; kill -KILL $(echo "$RWSCHED_JOB" | cut -d , -f 3) $$')
    eventually sh -c "rwsched list && [ ! -e /dev/shm/rwsched.$name ]"
}

list_and_remove() {
    local domain
    domain=$(new_domain)
    rwsched run --domain "$domain" -- "${read_data[@]}" count=16
    contains "$(rwsched list | grep "^$domain"$'\t')" "1.00 MiB read"
    rwsched remove "$domain" || fail "status $?"
    fails_with 1 "does not exist" rwsched remove "$domain"
    fails_with 1 "does not exist" rwsched stat "$domain"
    fails_with 1 "is not a domain" rwsched remove "$PWD/data"
}

poke() {
    dd of="$2" bs=64k seek="$1" oflag=seek_bytes conv=notrunc status=none
}

spoil_version() { printf '\x63' | poke 8 "$1"; }
spoil_magic() { printf 'garbage' | poke 0 "$1"; }
spoil_tables() { head -c 1M /dev/zero | tr '\0' '\377' | poke 4096 "$1"; }
spoil_by_link() { mv "$1" "$1-real" && ln -s "$1-real" "$1"; }

# refuses CAUSE COMMAND...: after the command has been run on the region's file.
refuses() {
    local domain
    domain=$(new_domain)
    rwsched run --domain "$domain" -- true
    "${@:2}" "/dev/shm/rwsched.$domain" || fail "could not spoil it"
    fails_with 1 "$1" rwsched stat "$domain"
    contains "$(rwsched list | grep "^$domain"$'\t')" "$1"
    member_refuses "$1" "$domain"
}

# member_refuses CAUSE DOMAIN
member_refuses() {
    local domain=$2 output
    rm -f own
    output=$(under RWSCHED_DOMAIN="$domain" RWSCHED_STATS=own "${read_data[@]}" count=1 2>&1) || fail "status $?"
    contains "$output" "$1"
    contains "$output" "scheduled on its own"
    same "$(wc -l <<<"$output")" 1
    same "$(total own .read.bytes)" 65536
    rwsched remove "$domain"
}

not_even_root_joins_another_users() {
    rwsched run --domain "$(new_domain)" -- true
    chown 4243 "/dev/shm/rwsched.$(new_domain)"
    member_refuses "another user" "$(new_domain)"
}

a_group_shares_only_if_both_sides_ask() {
    local domain
    domain=$(new_domain)
    rwsched run --domain "$domain" --group 4242 -- true
    same "$(stat -c %a:%g "/dev/shm/rwsched.$domain")" 660:4242
    chown 4243 "/dev/shm/rwsched.$domain"
    same "$(under RWSCHED_DOMAIN="$domain" RWSCHED_GROUP=4242 "${read_data[@]}" count=1 2>&1)" ""
    same "$(bytes_read "$domain" default)" 65536
    member_refuses "another user" "$domain"
}

a_full_file_system_gives_a_message() {
    local output
    output=$(under RWSCHED_DOMAIN="$PWD/small/domain" "${read_data[@]}" count=1 2>&1) || fail "status $?"
    contains "$output" "No space left on device"
    same "$(ls small)" ""
}

clean_up() {
    if mountpoint -q "$SCRATCH/small"; then umount "$SCRATCH/small"; fi
}

random_file data 16
check "members share a limit" members_share_a_limit
check "a pipeline is limited in total" a_pipeline_is_limited_in_total
check "a member is stopped" survives STOP
check "a member is killed" survives KILL
check "members are killed and stopped 1000 times" survives_chaos
check "joining" a_joiner_adds_and_never_overrides
check "set" set_reaches_a_waiting_request
check "reload" reload_replaces_the_rules_of_running_members
check "RWSCHED_STATS in a domain" a_members_report_is_its_own
check "private domains" a_private_domain_goes_away
check "list and remove" list_and_remove
check "an empty region" refuses truncated truncate -s 0
check "a truncated region" refuses truncated truncate -s 1M
check "a region with a hole" refuses truncated fallocate --punch-hole --offset 2M --length 1M
check "an overlong region" refuses "size is wrong" truncate -s +1
check "another version" refuses "version 99" spoil_version
check "not a region" refuses corrupt spoil_magic
check "corrupt tables" refuses corrupt spoil_tables
check "open to all" refuses "lets any user in" chmod 666
check "a symbolic link" refuses "symbolic links" spoil_by_link
check "a bad name" fails_with 125 "that is no name" rwsched run --domain a/b -- true
check "not in memory" fails_with 0 "not on tmpfs" under RWSCHED_DOMAIN="$PWD/domain" true
if ((EUID == 0)); then
    check "another user's region" not_even_root_joins_another_users
    check "groups" a_group_shares_only_if_both_sides_ask
else
    skip "other users" "changing a file's owner needs root"
fi
if mkdir small && mount -t tmpfs -o size=1M none small 2>/dev/null; then
    check "a full file system" a_full_file_system_gives_a_message
    check "tune on a full file system" fails_with 1 "has under 256 MiB free" rwsched tune small
else
    skip "a full file system" "mounting a small tmpfs needs root"
fi
