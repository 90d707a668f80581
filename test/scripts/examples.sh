#!/usr/bin/env bash
# The examples in the README and the man pages, taken from those files and run as they are written.
# The library is installed in a /usr/local that only this script sees.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
isolate

terminal() {
    tmux -S "$SCRATCH/socket" -f /dev/null "$@"
}

clean_up() {
    terminal kill-server 2>/dev/null
}

install_copy
mount --bind "$INSTALLED" /usr/local && mount -t tmpfs none /dev/shm || exit 99
export LD_LIBRARY_PATH=/usr/local/lib PKG_CONFIG_PATH=/usr/local/lib/pkgconfig
PATH=$SCRATCH/bin:/usr/local/bin:$PATH
mkdir bin blocks data /usr/local/etc
random_file data/file 8

for page in "$SOURCE_DIR"/man/*.[1-8]; do
    sed 's/\\-/-/g; s/\\e/\\/g' "$page" |
        awk -v name="blocks/${page##*/}" '/^\.EE/ { inside = 0 } inside { print >(name "-" count) }
                                          /^\.EX/ { inside = 1; count++ }'
done
sed '/^Documents$/,$d' "$SOURCE_DIR/README" |
    awk '/^    / { count += !inside; print substr($0, 5) >("blocks/README-" count) } { inside = /^    / }'

# take DOCUMENT TEXT: moves the one example that has the text to the file "example".
take() {
    local found
    found=$(grep -lF -- "$2" "blocks/$1"-*)
    mv "$found" example || fail "$1 should have one example with '$2'"
    rm -rf backup backup.tar /dev/shm/*
}

# run_example DOCUMENT TEXT: sets `output`.
run_example() {
    take "$@"
    output=$(timeout 100 bash -e example 2>&1) || fail "status $?: $output"
}

# archives DOCUMENT TEXT OUTPUT LEAST-SECONDS
archives() {
    timed run_example "$1" "$2"
    contains "$output" "$3"
    between "$seconds" "$4" 100
    tar xOf backup.tar data/file | cmp - data/file
}

copies_limits_and_looks() {
    run_example rwsched.1 "rwsched set"
    contains "$output" "class background shares=10 wbps=50M"
    cmp data/file backup/file
}

exports_metrics() {
    take rwsched.1 rwsched.prom
    rwsched run --domain host -- cat data/file >/dev/null
    timeout 100 bash -e example || fail "status $?"
    contains "$(<rwsched.prom)" 'rwsched_bytes_total{domain="host"'
    promtool check metrics <rwsched.prom
}

compiles_and_counts() {
    take rwsched.3 "int main"
    # shellcheck disable=SC2046 # the flags are separate words
    $CC -Wall -Wextra -Werror -x c example -o program $(pkg-config --cflags --libs rwsched) || exit 1
    same "$(timeout 100 ./program 2>&1 >written)" "$(wc -c <written) bytes"
}

sample_rules_apply() {
    take rwsched.rules.5 "class query"
    mount -t tmpfs none /var/lib && mkdir /var/lib/mysql || exit 1
    output=$(rwsched check example 2>&1 >/dev/null && rwsched explain -c example /var/lib/mysql/t.ibd)
    umount /var/lib
    contains "$output" "query"
    contains "$output" "example:6"
}

# Each line is typed into a window of its own. Only the server's options are added.
database_and_backup_share_a_domain() {
    local line options="--no-defaults --user=root --datadir=$SCRATCH/mariadb --innodb-log-file-size=16M"
    take README "match path"
    cp example /usr/local/etc/db.rules && mv example db.rules
    take README "rwsched top"
    # shellcheck disable=SC2086 # the options are separate words
    timeout 100 mariadb-install-db $options --skip-test-db >/dev/null || fail "cannot install"
    echo "exec $(command -v mariadbd) $options --skip-networking --socket=$SCRATCH/mariadb/socket" \
        "--pid-file=$SCRATCH/mariadb/pid" | sed '1i #!/bin/sh' >bin/mariadbd
    chmod +x bin/mariadbd
    terminal new-session -d -x 120 -y 20 -s example "sleep 100"
    trap 'kill -KILL "$(<mariadb/pid)"' EXIT
    while read -r line; do
        terminal new-window "exec $line"
        PATIENCE=60 eventually test -s mariadb/pid
    done <example
    eventually cmp data/file backup/file
    eventually eval 'terminal capture-pane -p | grep -q ^foreground && terminal capture-pane -p | grep -q ^background'
}

# No service manager runs here, so the unit's variables are given to a program directly.
unit_joins_the_domain() {
    local variables
    take rwsched.1 "[Service]"
    same "$(grep -cv '^Environment=' example)" 1
    read -ra variables < <(sed -n 's/^Environment=//p' example | xargs)
    echo "mysql:x:$(id -g):" >group
    mount --bind group /etc/group || exit 1
    output=$(timeout 100 env "${variables[@]}" cp --reflink=never data/file t.ibd 2>&1 &&
        rwsched run --domain host --group mysql -- rwsched stat --format json host 2>&1 >stats)
    umount /etc/group
    same "$output" ""
    same "$(total stats 'select(.name == "background").write.bytes')" $((8 << 20))
}

# No container engine runs here. This one has the host's /usr for its only image.
container_joins_the_domain() {
    cat >bin/docker <<'END'
#!/usr/bin/env bash
set -eu
[[ $1 == run ]] && shift
[[ -n ${IS_CONTAINED:-} ]] || IS_CONTAINED=1 exec unshare --mount "$0" run "$@"
mkdir -p image/usr image/data
for folder in /bin /lib*; do ln -s "usr$folder" "image$folder"; done
mount --rbind /usr image/usr && mount --bind data image/data
variables=()
while [[ $1 == -* ]]; do
    IFS=: read -r from to _ <<<"$2"
    if [[ $1 == -e ]]; then
        variables+=("$2")
    else
        if [[ -d $from ]]; then mkdir "image$to"; else touch "image$to"; fi
        mount --bind "$from" "image$to"
    fi
    shift 2
done
exec chroot image env -i "${variables[@]}" /bin/cp --reflink=never /data/file /copy
END
    chmod +x bin/docker
    run_example rwsched.1 "docker run"
    same "$output" ""
    cmp data/file image/copy || exit 1
    rwsched stat --format json /dev/shm/io/host >stats
    same "$(total stats 'select(.name == "background").write.bytes')" $((8 << 20))
}

# test/scripts/packaging.sh runs the two that build.
none_is_left_out() {
    take README "./bootstrap demo"
    take README "sudo make install"
    same "$(ls blocks)" ""
}

check "README: a limit" archives README --wbps "8.00 MiB" 0.3
check "README: a database and a backup" database_and_backup_share_a_domain
check "librwsched(7): a limit" archives librwsched.7 RWSCHED_LIMIT "8.00 MiB" 0.3
check "librwsched(7): debugging" archives librwsched.7 RWSCHED_LOG "class background (RWSCHED_RULES:1)" 0
check "rwsched(1): a limit" archives rwsched.1 --wbps "8.00 MiB" 0.3
check "rwsched(1): a domain" copies_limits_and_looks
check "rwsched(1): systemd" unit_joins_the_domain
check "rwsched(1): node_exporter" exports_metrics
check "rwsched(1): a container" container_joins_the_domain
check "rwsched(3)" compiles_and_counts
check "rwsched.rules(5)" sample_rules_apply
check "no example is left out" none_is_left_out
