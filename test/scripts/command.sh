#!/usr/bin/env bash
# The rwsched command.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

every_command_has_help_with_an_example() {
    local command commands
    commands=$(rwsched --help | awk '/^  [a-z]+  / { print $1 }')
    between "$(wc -w <<<"$commands")" 10 20
    for command in $commands; do
        contains "$(rwsched "$command" --help)" "Example"
        grep -Eqi "^\.S[SH] $command( |\$)" "$SOURCE_DIR/man/rwsched.1" || fail "$command is not in rwsched(1)"
        same "$(completions rwsched "$command")" "$command"
    done
}

completions() {
    # shellcheck source=src/cli/completion/rwsched
    . "$SOURCE_DIR/src/cli/completion/rwsched"
    COMP_WORDS=("$@")
    COMP_CWORD=$(($# - 1))
    _rwsched
    echo "${COMPREPLY[*]}"
}

completes_options_domains_and_classes() {
    local domain
    domain=$(new_domain)
    rwsched run --domain "$domain" -r 'class backup' -- true
    same "$(completions rwsched run --sum)" --summary
    same "$(completions rwsched stat "$domain")" "$domain"
    same "$(completions rwsched set "$domain" backu)" backup
}

passes_on_signals() {
    rm -f ready
    "$BUILD_DIR/rwsched" run -- bash -c 'trap "exit 7" TERM; touch ready; for _ in {1..200}; do sleep 0.05; done' &
    eventually test -e ready
    kill -TERM $!
    wait $!
    same $? 7
}

keeps_another_preload() {
    local libaio
    libaio=$(ldd "$LIBRARY" | awk '/libaio/ { print $3 }')
    same "$(LD_PRELOAD=$libaio rwsched run -- printenv LD_PRELOAD)" "$LIBRARY.0:$libaio"
}

warns_of_programs_that_it_leaves_alone() {
    echo 'int main(void) { return 3; }' | ${CC:-cc} -static -x c -o static - || fail "cannot link"
    fails_with 3 "is statically linked" rwsched run --supervise=never -- ./static
    printf '#!%s\n' "$PWD/static" >script && chmod +x script
    fails_with 3 "is statically linked" rwsched run --supervise=never -- ./script
    # It gains nothing for its owner.
    cp /bin/true setuid && chmod u+s setuid
    same "$(rwsched run -- ./setuid 2>&1)" ""
}

works_from_a_moved_prefix_with_a_space() {
    mkdir -p "a b/bin" "a b/lib"
    cp "$BUILD_DIR/rwsched" "a b/bin" && cp "$LIBRARY.0" "a b/lib"
    contains "$("a b/bin/rwsched" run --summary -- dd if=data of=copy bs=1M 2>&1)" "1.00 MiB"
}

rules_reach_children_anywhere() {
    echo 'match path=data class=background' >relative.rules
    # shellcheck disable=SC2016 # the inner shell expands it
    contains "$(rwsched run -c relative.rules --summary -- sh -c 'cd /; wc -l "$OLDPWD/data"' 2>&1)" background
    contains "$(rwsched run -c <(cat relative.rules) --summary -- wc -l data 2>&1)" background
}

summary_is_a_table() {
    rwsched run --wbps 4M --summary -- dd if=data of=copy bs=64k status=none 2>table
    cat table
    contains "$(head -n 1 table | xargs)" "class device op calls bytes rate held avg held p99 disk avg disk p99"
    grep -Eq '^default +[0-9:]+ +write +16 +1.00 MiB +[0-9.]+ [KM]iB/s +[0-9.]+ ms' table
}

check_prints_rules_that_mean_the_same() {
    cat >messy.rules <<'END'
DEVICE . Read_IOPS=90000 read_bandwidth=1.5G write_iops=40k write_bandwidth=600MB rate_factor=0.75
class "a b/c" wbps = 1024K; class backup 8:16 rbps=2097152 wiops=max
match env=A=b path="*;*" class="a b/c" # a comment
option uring=deny
END
    rwsched check messy.rules >clean.rules || fail "status $?"
    diff - clean.rules <<'END' || exit 1
device . read_iops=90k write_iops=40k read_bandwidth=1536M write_bandwidth=600000000 rate_factor=0.75
class foreground shares=1k
class default shares=100
class background shares=10
class "a b" shares=100
class "a b/c" wbps=1M shares=100
class backup shares=100
class backup device=8:16 rbps=2M wiops=max
match env="A=b" path="*;*" class="a b/c"
option uring=deny
END
    same "$(rwsched check clean.rules)" "$(<clean.rules)"
}

explain_names_each_line() {
    cat >explained.rules <<'END'
device . read_iops=10k read_bandwidth=1G write_iops=5k write_bandwidth=100M
class all wbps=50M
class all/logs shares=7 wiops=100 riops=5
match thread=flush* path=*.log class=background
match path=*.log op=write class=all/logs
END
    local output
    output=$(rwsched explain -c explained.rules new.log) || fail "status $?"
    echo "$output"
    contains "$output" "$PWD/new.log"
    contains "$output" "write_bandwidth=100M (explained.rules:1)"
    contains "$output" "if thread=flush*: class background (explained.rules:4)"
    contains "$output" "class   default (no match line), 100 shares"
    contains "$output" "class   all/logs (explained.rules:5), 7 shares
  cost    239 us for 4K, 1.45 ms for 128K, 10.2 ms for 1M
  limit   wiops=100 on all/logs (explained.rules:3)
  limit   wbps=50M on all (explained.rules:2)"
    contains "$(rwsched explain /proc/version)" "never delayed"
}

imports_seastar_properties() {
    cat >io_properties.yaml <<'END'
disks:
  - mountpoint: /var/lib/my db
    read_iops: 95k
    read_bandwidth: 545M
    write_iops: 85000
    write_bandwidth: 510MB
    rate_factor: 0.9
    duplex: true
  - {mountpoints: [/a, /b], read_iops: 1, read_bandwidth: 1Gi, write_iops: 2, write_bandwidth: 1G}
END
    diff - <(rwsched import io_properties.yaml) <<'END'
device "/var/lib/my db" read_iops=97280 write_iops=85k read_bandwidth=545M write_bandwidth=510M rate_factor=0.9 duplex=yes
device /a,/b read_iops=1 write_iops=2 read_bandwidth=1G write_bandwidth=1G
END
}

# imports_as LINE PROPERTY...: a disk at /a with those properties too. The figures are left out of LINE.
imports_as() {
    printf 'disks:\n- mountpoint: /a\n' >more.yaml
    printf '  %s\n' {read,write}_{iops,bandwidth}': 1M' "${@:2}" >>more.yaml
    same "$(rwsched import more.yaml | sed 's/ [a-z]*_\(iops\|bandwidth\)=[^ ]*//g')" "$1"
}

# import_refuses TEXT YAML
import_refuses() {
    printf '%b' "$2" >bad.yaml
    fails_with 1 "$1" rwsched import bad.yaml
}

stat_speaks_every_format() {
    local domain disk name=$'quo"te\\ {a="b"}\t\xff\xc3\xa9'
    domain=$(new_domain)'"x'
    rwsched run --domain "$domain" --class "parent/$name" --wbps 1G -- dd if=data of=copy bs=64k conv=fsync status=none
    rwsched run --domain "$domain" -- dd if=data of=/dev/null bs=1M count=1 status=none
    disk=$(rwsched stat --format json "$domain" | jq -r '.devices[0].device')

    rwsched stat --format prometheus "$domain" >exposition
    promtool check metrics <exposition || fail "promtool refused them"
    same "$(grep -c '^rwsched_bytes_total{.*op="read"} 1048576$' exposition)" 2
    same "$(rwsched stat --format io.stat "$domain")" "$disk rbytes=2097152 wbytes=1048576 rios=18 wios=17 dbytes=0 dios=0"
    contains "$(rwsched stat --format io.stat --class parent "$domain")" "rbytes=1048576 "
    contains "$(rwsched stat --format blkio "$domain")" "$disk Sync 2097152
$disk Async 1048576
$disk Discard 0
$disk Total 3145728
Total 3145728"
}

tune_prints_a_line_that_works_and_a_map() {
    mkdir "disk <&>"
    rwsched tune --duration 2s --map map.svg "disk <&>" >tuned.rules || fail "status $?"
    contains "$(rwsched explain -c tuned.rules data)" "(tuned.rules:1)"
    contains "$(<tuned.rules)" "write_bandwidth="
    same "$(ls -A "disk <&>")" ""
    same "$(python3 -c 'import xml.dom.minidom as x; print(len(x.parse("map.svg").getElementsByTagName("rect")))')" 66
    fails_with 1 "writes over nothing" rwsched tune --map map.svg .
}

tune_shows_progress_and_leaves_nothing_when_killed() {
    mkdir killed
    script --quiet --command "timeout -s KILL 1 rwsched tune killed" progress </dev/null
    contains "$(<progress)" "% writing a file"
    same "$(ls -A killed)" ""
}

random_file data 1
echo 'class a shraes=1' >bad.rules
check "help" every_command_has_help_with_an_example
check "version" fails_with 0 "rwsched 0." rwsched --version
check "an unknown command" fails_with 2 "did you mean 'stat'?" rwsched stats
check "a missing operand" fails_with 2 "expected DOMAIN FILE" rwsched reload a
check "a full output" fails_with 1 "cannot write" sh -c 'rwsched --version >/dev/full'
check "completion" completes_options_domains_and_classes
check "run: the command's status" fails_with 42 "" rwsched run sh -c 'exit 42'
check "run: the command's signal" fails_with 143 "" rwsched run sh -c 'kill $$'
check "run: not found" fails_with 127 "cannot run 'absent'" rwsched run -- absent
check "run: not executable" fails_with 126 "Permission denied" rwsched run -- ./data
check "run: no command" fails_with 125 "expected a COMMAND" rwsched run --wbps 1M
check "run: a bad option" fails_with 125 "did you mean --summary?" rwsched run --sumary true
check "run: a bad limit" fails_with 125 "use wbps=max" rwsched run --wbps 0 true
check "run: bad rules" fails_with 125 "bad.rules:1: unknown class key" rwsched run -c bad.rules true
check "run: signals" passes_on_signals
check "run: another preload" keeps_another_preload
check "run: programs that load nothing" warns_of_programs_that_it_leaves_alone
check "run: finding the library" works_from_a_moved_prefix_with_a_space
check "run: relative and piped rules" rules_reach_children_anywhere
check "nice: -n" fails_with 125 "leave out -n" rwsched nice -n 19 true
check "nice: no suggestion from one letter" fails_with 125 "unknown option 'x'" rwsched nice -x true
check "run: --summary" summary_is_a_table
check "check: good rules" check_prints_rules_that_mean_the_same
check "check: bad rules" fails_with 1 "did you mean 'shares'?" rwsched check bad.rules
check "explain" explain_names_each_line
check "explain: no such directory" fails_with 1 "cannot find absent/x" rwsched explain absent/x
check "tune" tune_prints_a_line_that_works_and_a_map
check "tune: killed" tune_shows_progress_and_leaves_nothing_when_killed
check "tune: not a directory" fails_with 1 "is not a directory" rwsched tune /dev/null
check "tune: a bad duration" fails_with 2 "takes a time" rwsched tune --duration 5 .
check "import" imports_seastar_properties
check "import: mountpoints wins" imports_as "device /b,/c" 'mountpoints: [/b, /c]'
check "import: the first of two keys" imports_as "device /a duplex=yes" 'duplex: On' 'duplex: false'
check "import: a float" imports_as "device /a rate_factor=0.5 duplex=no" 'rate_factor: +.5e0' 'duplex: N'
check "import: the cost function" imports_as "device /a cost=sum" 'max_cost_function: no'
check "import: a disk that is nowhere" imports_as "" 'mountpoints: []'
check "import: not YAML" import_refuses "bad.yaml:2: not YAML" 'a: b\n c: d'
check "import: no disks" import_refuses "no list of 'disks:'" 'a: b'
check "import: a missing figure" import_refuses "bad.yaml:2: this disk has no write_iops" 'disks:\n- {mountpoint: /, read_iops: 1}'
check "import: a bad figure" import_refuses "cannot read read_iops 'fast'" 'disks:\n- {read_iops: fast}'
check "import: deep nesting" import_refuses "nests too deeply" "$(head -c 100000 /dev/zero | tr '\0' '[')"
check "stat" stat_speaks_every_format
check "top without a terminal" fails_with 1 "needs a terminal" \
    sh -c "rwsched run --domain test-$$-top true && rwsched top test-$$-top"
