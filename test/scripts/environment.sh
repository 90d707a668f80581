#!/usr/bin/env bash
# The variables, the messages and the statistics, as a user meets them.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

copy=(dd if=data of=copy bs=64k status=none)

# says TEXT VARIABLE=VALUE...: one line with the text, and the program still works.
says() {
    local expected=$1 output
    shift
    output=$(under "$@" "${copy[@]}" 2>&1) || fail "status $?"
    contains "$output" "$expected"
    same "$(wc -l <<<"$output")" 1
    cmp data copy
}

is_silent() {
    same "$(under "$@" "${copy[@]}" 2>&1; echo "status $?")" "status 0"
}

strict_stops_before_main() {
    rm -f copy
    under RWSCHED_STRICT=1 RWSCHED_CONFIG=bad.rules "${copy[@]}"
    same $? 125
    [[ ! -e copy ]]
}

debug_explains_each_file() {
    local output
    output=$(under RWSCHED_LOG=debug RWSCHED_RULES=$'\nmatch path=data class=foreground' "${copy[@]}" 2>&1)
    contains "$output" "/data: device "
    contains "$output" "buffered, class foreground (RWSCHED_RULES:2)"
    contains "$output" "class default (no match line)"
}

# lands_in CLASS VARIABLE=VALUE...
lands_in() {
    local class=$1
    shift
    rm -f stats
    under RWSCHED_STRICT=1 RWSCHED_STATS=stats "$@" "${copy[@]}" || fail "status $?"
    same "$(jq -r '.classes[] | select(.write.bytes == 1048576).name' stats)" "$class"
}

an_inherited_descriptor_is_scheduled() {
    under RWSCHED_STATS=inherited RWSCHED_RULES="match path=data class=foreground" wc -l <data
    same "$(total inherited 'select(.name == "foreground").read.bytes')" 1048576
}

listed_devices_share_a_scheduler() {
    local file
    file=$(mktemp /dev/shm/rwsched-test.XXXXXX)
    under RWSCHED_STATS=listed RWSCHED_RULES="device .,/dev/shm max_inflight=4" \
        dd if=data of="$file" bs=64k status=none
    rm "$file"
    same "$(jq '.devices | length' listed)" 1
    same "$(jq '.devices[0] | .read.bytes + .write.bytes' listed)" 2097152
}

each_process_appends_its_own_line() {
    mkdir lines
    under RWSCHED_STATS=lines/%p.json bash -c 'cd / && /bin/true && echo $$' >pid
    same "$(jq -c '[.version, .pid]' "lines/$(<pid).json")" "[1,$(<pid)]"
    under RWSCHED_STATS=lines/all true && under RWSCHED_STATS=lines/all true
    same "$(jq -s length lines/all)" 2
}

buffered_writes_are_async_and_the_rest_sync() {
    under RWSCHED_STATS=kinds "${copy[@]}" conv=fsync
    same "$(jq -c '.classes[0] | [.async.ops, .async.bytes, .sync.bytes, .flush.ops]' kinds)" \
        "[16,1048576,1048576,1]"
    same "$(jq '.classes[0].write | [.disk_us, .queue_us] | map([.histogram[][1]] | add) == [16, 16]' kinds)" true
}

the_table_survives_a_closed_stderr() {
    contains "$(under RWSCHED_STATS=- cp --reflink=never data copy 2>&1)" "1.00 MiB"
    contains "$(under RWSCHED_STATS=- tar cf copy data 2>&1)" "1.00 MiB"
}

awkward_names_stay_text() {
    local name=$'a"b\\c\e[31m\xff\xc3\xa9' table
    under RWSCHED_STATS=awkward RWSCHED_CLASS="$name" RWSCHED_LIMIT=wbps=1G "${copy[@]}"
    same "$(jq -a '.classes[0].name' awkward)" '"a\"b\\c\u001b[31m\u00ff\u00e9"'
    table=$(under RWSCHED_STATS=- RWSCHED_CLASS="$name" RWSCHED_LIMIT=wbps=1G "${copy[@]}" 2>&1)
    contains "$table" 'c\x1b[31m\xff'
}

messages_never_land_in_a_data_file() {
    under RWSCHED_LOG=debug bash -c 'exec 2>reused; read -r <data; true' 2>/dev/null
    same "$(wc -c <reused)" 0
}

random_file data 1
ln -s . link
mkfifo fifo
printf 'class default wbps=1K\nclass default shraes=5\n' >bad.rules
printf 'class file\nmatch path=copy class=file\n' >good.rules
head -c 10M /dev/zero | tr '\0' '#' >huge.rules

check "bad rules are named, and not half applied" says \
    "rwsched: bad.rules:2: unknown class key 'shraes'; did you mean 'shares'? (the program runs unscheduled)" \
    RWSCHED_CONFIG=bad.rules
check "a missing file" says "absent: cannot read the rules: No such file" RWSCHED_CONFIG=absent
check "a directory" says "Is a directory" RWSCHED_CONFIG=.
check "a binary file" says "holds NUL bytes" RWSCHED_CONFIG=data
check "a huge file" says "is over 1 MiB" RWSCHED_CONFIG=huge.rules
check "a FIFO with no writer" is_silent RWSCHED_CONFIG=fifo
check "a bad limit" says "RWSCHED_LIMIT: wbps=0 would let nothing through" RWSCHED_LIMIT=wbps=0
check "an unknown class" says "did you mean 'background'?" RWSCHED_CLASS=backgroud
check "a missing device" says "RWSCHED_RULES:1: device '/absent': No such file" RWSCHED_RULES="device /absent"
check "a key that needs a model" says "duplex does nothing without a model" RWSCHED_RULES="device * duplex=yes"
check "a bad log level" says "did you mean 'debug'?" RWSCHED_LOG=debgu
check "an unwritable report" says "cannot write" RWSCHED_STATS=absent/stats
check "escapes in a message" says "'\\x1b[2J'" RWSCHED_RULES=$'\e[2J'
check "quiet" is_silent RWSCHED_LOG=quiet RWSCHED_CONFIG=bad.rules
check "disabled" is_silent RWSCHED_DISABLE=1 RWSCHED_LIMIT=wbps=1K RWSCHED_STATS=-
check "empty variables" is_silent RWSCHED_CONFIG= RWSCHED_CLASS= RWSCHED_LOG= RWSCHED_STATS= RWSCHED_LIMIT=
check "strict" strict_stops_before_main
check "debug" debug_explains_each_file
check "RWSCHED_CLASS" lands_in background RWSCHED_CLASS=background
check "the file's matches" lands_in file RWSCHED_CONFIG=good.rules RWSCHED_CLASS=background
check "inline matches go first" lands_in foreground RWSCHED_CONFIG=good.rules RWSCHED_RULES="match class=foreground"
check "process=" lands_in foreground RWSCHED_RULES="match process=cp class=background; match process=dd class=foreground"
check "env=" lands_in background ROLE=backup RWSCHED_RULES="match env=ROLE=b* class=background"
check "a path through a link" lands_in background RWSCHED_RULES="match path=$PWD/link/* class=background"
check "inherited descriptors" an_inherited_descriptor_is_scheduled
check "device lists" listed_devices_share_a_scheduler
check "one line a process" each_process_appends_its_own_line
check "sync, async and histograms" buffered_writes_are_async_and_the_rest_sync
check "the table" the_table_survives_a_closed_stderr
check "awkward class names" awkward_names_stay_text
check "a reused standard error" messages_never_land_in_a_data_file
