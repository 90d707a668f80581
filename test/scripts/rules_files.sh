#!/usr/bin/env bash
# Rules files as editors save them, and at the largest size.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

# saved_as COMMAND...: each example means the same after passing through the command.
saved_as() {
    local example
    for example in "$SOURCE_DIR"/man/examples/*.rules; do
        "$@" <"$example" >saved.rules
        rwsched check "$example" >expected || fail "status $?"
        rwsched check saved.rules >actual || fail "status $?"
        diff expected actual || exit 1
    done
}

as_notepad_does() {
    sed 's/$/\r/; s/"\([^"]*\)"/\xe2\x80\x9c\1\xe2\x80\x9d/' | iconv -f UTF-8 -t UTF-16
}

# write_largest GLOB-START: every count at its limit, and the globs padded until the file is 1 MiB.
write_largest() {
    awk -v start="$1" 'BEGIN {
        for (i = 0; i < 64; i++)
            print "device 240:" i " read_iops=90k write_iops=40k read_bandwidth=1G write_bandwidth=600M"
        for (i = 0; i < 256; i++) {
            name = (i % 8 ? name "/" : "") sprintf("class-%024d", i)
            print "class " name " shares=" i + 1 " rbps=1G wbps=1G riops=1M wiops=1M"
            print "class " name " 240:0 wbps=1G; class " name " 240:1 wbps=1G"
        }
        while (length(start padding) < 790) padding = padding "/folder"
        for (i = 0; i < 1024; i++)
            print "match path=" start padding "/" i "/*.dat op=read,write size=4K- thread=a* class=default"
    }' >largest.rules
    between "$(wc -c <largest.rules)" 1000000 1048576
    printf '%*s' $((1048576 - $(wc -c <largest.rules))) '' >>largest.rules
    same "$(wc -c <largest.rules)" 1048576
}

# The least processor time of several starts, in milliseconds: noise can only raise it.
cost_of_loading() {
    timeout 60 python3 -c '
import os, sys
environment = {"LD_PRELOAD": sys.argv[1], "RWSCHED_CONFIG": sys.argv[2], "RWSCHED_LOG": "quiet"}
runs = [os.wait4(os.posix_spawn("/bin/true", ["true"], environment), 0)[2] for _ in range(9)]
print(min(run.ru_utime + run.ru_stime for run in runs) * 1000)' "$LIBRARY" "$1"
}

largest_loads_quickly() {
    write_largest "$1"
    under RWSCHED_STRICT=1 RWSCHED_CONFIG=largest.rules true || fail "status $?"
    between "$(cost_of_loading largest.rules)" 0 50
}

ten_times_that_is_refused_quickly() {
    local output
    for _ in {1..10}; do cat largest.rules; done >huge.rules
    output=$(under RWSCHED_CONFIG=huge.rules grep VmHWM /proc/self/status 2>&1)
    contains "$output" "huge.rules: is over 1 MiB"
    between "$(awk '/VmHWM/ { print $2 }' <<<"$output")" 1 16384
    between "$(cost_of_loading huge.rules)" 0 50
}

check "CRLF" saved_as sed 's/$/\r/'
check "a byte-order mark" saved_as sed '1s/^/\xef\xbb\xbf/'
check "UTF-16 with typographic quotes" saved_as as_notepad_does
check "Latin-1 in comments" saved_as sed 's/$/ # caf\xe9/'
check "capital keywords" saved_as sed -E 's/^[a-z]+|[a-z_]+=/\U&/g'
check "tabs, and spaces around =" saved_as sed -E 's/ ([a-z_]+)=/\t\1 = /g'
check "no final newline" saved_as head -c -1
ln -s . link
check "the largest file" largest_loads_quickly '*'
check "the largest file, with links to follow" largest_loads_quickly "$PWD/link"
check "a file ten times larger" ten_times_that_is_refused_quickly
