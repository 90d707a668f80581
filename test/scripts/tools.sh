#!/usr/bin/env bash
# Everyday tools keep to a limit. Noise can only lengthen these times, so the lower bounds are tight
# and the upper ones loose; bench/ measures both.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

copies_at_the_limit() {
    rm -f copy
    timed under RWSCHED_LIMIT=wbps=12M sh -c "$1"
    between "$seconds" 0.92 10
    if [[ $1 == tar* ]]; then tar xOf copy | cmp - original; else cmp copy original; fi
}

evict() {
    dd if="$1" iflag=nocache count=0 status=none
}

reads_pay_only_when_cold() {
    evict original
    timed under RWSCHED_LIMIT=rbps=12M dd if=original of=/dev/null bs=64k
    between "$seconds" 0.92 10
    timed under RWSCHED_LIMIT=rbps=100K dd if=original of=/dev/null bs=64k
    between "$seconds" 0 10
    timed under RWSCHED_LIMIT=rbps=12M,cached=charge dd if=original of=/dev/null bs=64k
    between "$seconds" 0.92 10
}

memory_files_pay_for_what_they_ask() {
    local file
    file=$(mktemp /dev/shm/rwsched-test.XXXXXX)
    timed under RWSCHED_LIMIT=wbps=2M dd if=original of="$file" bs=64k count=16
    rm "$file"
    between "$seconds" 0.44 10
}

an_io_max_line_holds_on_its_device_only() {
    timed under RWSCHED_RULES="class default $(stat -c %Hd:%Ld .) rbps=max wbps=12582912 riops=max wiops=max" \
        dd if=original of=copy bs=1M
    between "$seconds" 0.92 10
    timed under RWSCHED_RULES="class default device=/dev/shm wbps=100K" cp original copy
    between "$seconds" 0 10
}

# traced_writeback RULES: prints the sync_file_range calls that a copy makes.
traced_writeback() {
    rm -f copy
    timeout 60 strace -qq -e trace=sync_file_range -E LD_PRELOAD="$LIBRARY" -E RWSCHED_RULES="$1" \
        dd if=original of=copy bs=1M count=4 status=none 2>&1
}

writeback_is_paced_as_documented() {
    local paced
    paced=$(traced_writeback "class default wbps=100M")
    contains "$paced" SYNC_FILE_RANGE_WRITE
    [[ $paced != *WAIT* ]] || fail "a wait would consume write errors: $paced"
    contains "$(traced_writeback "match path=copy class=background")" SYNC_FILE_RANGE_WRITE
    same "$(traced_writeback "match path=copy class=foreground")" ""
    same "$(traced_writeback "class default wbps=100M writeback=kernel")" ""
}

interrupt_ends_a_throttled_program() {
    timeout --preserve-status -s INT 0.5 env --default-signal=INT LD_PRELOAD="$LIBRARY" \
        RWSCHED_LIMIT=wbps=10K cp original copy
    same $? 130
}

random_file original 12
for command in \
    'dd if=original of=copy bs=64k' \
    'dd if=original of=copy bs=12M oflag=direct' \
    'cp --reflink=never original copy' \
    'cp original copy' \
    'cat original >copy' \
    'head -c 12M original >copy' \
    'tee copy <original >/dev/null' \
    'tar cf copy original' \
    'rsync original copy' \
    'python3 -c "import shutil; shutil.copyfile(\"original\", \"copy\")"'; do
    if [[ $command == @(cp\ original|cat)* && $(stat -f -c %T .) != ext* ]]; then
        skip "$command" "this file system may clone the file, and write nothing"
    else
        check "$command" copies_at_the_limit "$command"
    fi
done
check "cold reads pay and warm reads do not" reads_pay_only_when_cold
check "tmpfs is charged as asked" memory_files_pay_for_what_they_ask
check "a limit for one device" an_io_max_line_holds_on_its_device_only
check "writeback" writeback_is_paced_as_documented
check "Ctrl-C" interrupt_ends_a_throttled_program
