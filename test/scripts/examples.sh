#!/usr/bin/env bash
# The examples in the README and the man pages, taken from those files and run as they are written.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
# shellcheck source=test/scripts/shipped.sh
. "$SOURCE_DIR/test/scripts/shipped.sh"

terminal() {
    tmux -S "$SCRATCH/socket" -f /dev/null "$@"
}

export PKG_CONFIG_PATH=/usr/local/lib/pkgconfig
examples=/usr/local/share/doc/librwsched/examples
mkdir bin blocks data
random_file data/file 8

for page in "$SOURCE_DIR"/man/*.[1-8]; do
    sed 's/\\-/-/g; s/\\(aq/\x27/g; s/\\e/\\/g' "$page" |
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
    cmp data/file backup/file || exit 1
    same "$(bytes_of host background write)" $((8 << 20))
    timed rwsched run --domain host --class background -- cp --reflink=never data/file backup/again
    between "$seconds" 0.12 100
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
    same "$(rwsched check example 2>&1 >/dev/null)" ""
    mv example sample.rules
    trap stop_all EXIT
    install_mariadb
    rwsched run --domain host -c sample.rules -- mariadbd --user=mysql &
    load_mariadb
    between "$(bytes_of host query read)" 16384 1e9
    backup_is_held maintenance/backup 50 rwsched run --domain host --
}

# backup_is_held CLASS MIB-PER-SECOND PREFIX...
backup_is_held() {
    rm -rf backup
    drop_from_cache /var/lib/mysql
    timed "${@:3}" mariadb-backup --backup --target-dir="$PWD/backup" 2>backup.log
    between "$(bytes_of host "$1" read)" 20e6 1e9
    between "$(bytes_of host "$1" read)" 0 "$(jq -n "($seconds + 0.05) * $2 * 1048576 + 4194304")"
    rwsched stat --format json host >stats
    between "$(total stats "select(.name == \"$1\") | .read.queue_us.total + .write.queue_us.total")" 100000 1e12
}

# Each line is typed into a window of its own. The backup has files that the database's rules match.
database_and_backup_share_a_domain() {
    local lines before
    take README "match path"
    cp example /usr/local/etc/db.rules && mv example db.rules
    take README "rwsched top host"
    mapfile -t lines <example
    trap 'rm data/t.ibd; stop_all' EXIT
    install_mariadb
    cp data/file data/t.ibd
    terminal new-session -d -x 120 -y 20 -s example "exec ${lines[0]}"
    load_mariadb
    between "$(bytes_of host background write)" 20e6 1e9
    before=$(bytes_of host foreground read)
    between "$before" 16384 1e9
    contains "$(rwsched stat host)" "and a target of 10.0 ms"

    terminal new-window "${lines[1]}; touch copied"
    terminal new-window "exec ${lines[2]}"
    eventually test -e copied
    cmp data/t.ibd backup/t.ibd || exit 1
    between "$(bytes_of host background read)" $((16 << 20)) $((17 << 20))
    between "$(bytes_of host foreground read)" "$before" $((before + (1 << 20)))
    eventually eval 'terminal capture-pane -p | grep -q ^foreground && terminal capture-pane -p | grep -q ^background'
}

unit_joins_the_domain() {
    take rwsched.1 "RWSCHED_GROUP=mysql"
    install -D -m 644 example /etc/systemd/system/mariadb.service.d/rwsched.conf
    cp $examples/mariadb.rules /usr/local/etc/db.rules
    trap stop_all EXIT
    install_mariadb
    start_unit mariadb
    load_mariadb
    between "$(bytes_of host background write)" 20e6 1e9
    between "$(bytes_of host foreground write)" 15e6 1e9
    rwsched set host backup rbps=40M wbps=40M
    backup_is_held backup 40 rwsched run --domain host --group mysql --
}

cluster_joins_the_domain() {
    local version sql=(timeout 100 runuser -u postgres -- psql -XAtqc)
    take rwsched.1 "LD_PRELOAD = "
    version=$(ls "$BUILD_DIR/unpacked/usr/lib/postgresql")
    trap stop_all EXIT
    pg_createcluster "$version" main -- --no-sync >/dev/null || fail "cannot make a cluster"
    cat example >>"/etc/postgresql/$version/main/environment"
    cp $examples/postgresql.rules /usr/local/etc/db.rules
    start_unit postgresql@ "$version-main"
    cd / || exit 1
    PATIENCE=60 eventually "${sql[@]}" 'SELECT 1'
    "${sql[@]}" 'CREATE TABLE t AS SELECT repeat(md5(i::text), 30) FROM generate_series(1, 20000) i' || exit 1
    rwsched set host maintenance bps=40M || exit 1
    timed "${sql[@]}" CHECKPOINT
    between "$seconds" 0.3 100
    between "$(bytes_of host maintenance/checkpoint write)" 15e6 1e9
    between "$(bytes_of host foreground write)" 20e6 1e9

    drop_from_cache /var/lib/postgresql
    timed timeout 100 runuser -u postgres -- pg_basebackup --checkpoint=fast --no-sync -D /dev/shm/base
    between "$(bytes_of host maintenance/backup read)" 35e6 1e9
    between "$seconds" 0.7 100
}

# pg_ctlcluster wipes the environment and changes its user.
cluster_stays_scheduled_under_run() {
    local version
    version=$(ls "$BUILD_DIR/unpacked/usr/lib/postgresql")
    trap stop_all EXIT
    pg_createcluster "$version" plain --port 5499 -- --no-sync >/dev/null || fail "cannot make a cluster"
    cd / || exit 1
    timeout 100 /usr/local/bin/rwsched run --domain plain --class background -- \
        pg_ctlcluster --skip-systemctl-redirect "$version" plain start || fail "status $?"
    timeout 100 runuser -u postgres -- psql -p 5499 -Xqc 'CREATE TABLE t AS SELECT generate_series(1, 100000)' || exit 1
    between "$(bytes_of plain background write)" 3e6 1e9
}

# No document has a recipe for it, so it gets the drop-in of MariaDB's.
nginx_keeps_downloads_to_their_rate() {
    trap stop_all EXIT
    mkdir -p /etc/systemd/system/nginx.service.d /etc/nginx/sites-enabled state/www/html/downloads
    printf 'Environment=%s\n' LD_PRELOAD=librwsched.so RWSCHED_DOMAIN=web "RWSCHED_CONFIG=$examples/nginx.rules" \
        >/etc/systemd/system/nginx.service.d/rwsched.conf
    sed "s|/var/www|$PWD/state/www|; /::/d" /etc/nginx/sites-available/default >/etc/nginx/sites-enabled/default
    cp data/file state/www/html/page && random_file state/www/html/downloads/large 24
    drop_from_cache state/www
    start_unit nginx
    eventually curl -sf --noproxy '*' -o page http://127.0.0.1/page
    rwsched set web downloads rbps=40M || exit 1
    timed curl -sf --noproxy '*' --max-time 60 -o large http://127.0.0.1/downloads/large
    cmp large state/www/html/downloads/large || exit 1
    between "$seconds" 0.35 60
    # shellcheck disable=SC2016 # each try expands it
    eventually eval 'same "$(bytes_of web downloads read)" $((24 << 20))'
    between "$(bytes_of web foreground read)" $((8 << 20)) $((9 << 20))
}

# No container engine runs here. This one's image has cp, env, glibc, and libaio under the names given.
container_joins_the_domain() {
    local file name
    rm -rf image && mkdir -p image/{data,usr/bin,usr/lib}
    for file in /usr/bin/{cp,env} $(ldd /usr/bin/cp | grep -o '/[^ ]*'); do install -D "$file" "image$file"; done
    for name in "$@"; do cp "$(ldd "$LIBRARY" | awk '/libaio/ { print $3 }')" "image/usr/lib/$name"; done
    cat >bin/docker <<'END'
#!/usr/bin/env bash
set -eu
[[ $1 == run ]] && shift
[[ -n ${IS_CONTAINED:-} ]] || IS_CONTAINED=1 exec unshare --mount "$0" run "$@"
mount --bind data image/data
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
exec chroot image env -i "${variables[@]}" /usr/bin/cp --reflink=never /data/file /copy
END
    chmod +x bin/docker
    cp docker-example blocks/rwsched.1-docker 2>/dev/null
    run_example rwsched.1 "docker run"
    cp example docker-example
    same "$output" ""
    cmp data/file image/copy || exit 1
    rwsched stat --format json /dev/shm/io/host >stats
    same "$(total stats 'select(.name == "background").write.bytes')" $((8 << 20))
}

# copies_nicely DOCUMENT: its writes have reached the disk in pieces by the time it ends.
copies_nicely() {
    local counters before
    counters=/sys/dev/block/$(stat -c %Hd:%Ld .)/stat
    sync -f .
    before=$(awk '{ print $7 }' "$counters")
    run_example "$1" "rwsched nice --"
    between "$(awk -v before="$before" '{ print ($7 - before) / 2048 }' "$counters")" 4 1e9
    cmp data/file backup/file
}

# is_uncached FILE: reading it under `nice` has left nothing of it.
is_uncached() {
    between "$(fincore -bno RES "$1")" 0 "$(($(stat -c %s "$1") / 8))"
}

serve_data() {
    mkdir -p state/srv && cp -r data state/srv && mount --bind state/srv /srv && drop_from_cache /srv || exit 1
    trap 'umount /srv' EXIT
}

# As cron runs a line: with only the file's variables. It would mail any output.
runs_from_cron() {
    local user command
    take rwsched.1 "30 2"
    serve_data
    read -r _ _ _ _ _ user command < <(tail -n 1 example)
    same "$(timeout 100 setpriv --reuid "$user" env -i "$(head -n 1 example)" /bin/sh -c "$command" 2>&1)" ""
    is_uncached /srv/data/file
    tar xOf /srv/backup.tar data/file | cmp - data/file
}

runs_from_a_timer() {
    take rwsched.1 "[Timer]" && mv example /etc/systemd/system/backup.timer
    take rwsched.1 restic && mv example /etc/systemd/system/backup.service
    same "$(systemd-analyze verify backup.{service,timer} 2>&1 | grep backup)" ""
    serve_data
    export RESTIC_REPOSITORY=/srv/restic RESTIC_PASSWORD_FILE=/etc/restic.key
    echo word >/etc/restic.key && restic -q --no-cache init || exit 1
    start_unit backup 2>said
    wait $! || fail "status $?: $(<said)"
    same "$(<said)" ""
    is_uncached /srv/data/file
    restic --no-cache dump latest /srv/data/file | cmp - data/file
}

# The server is kept from reading for a moment, as a larger database would keep it busy.
holds_the_backends() {
    local version table checkpointer as=(timeout 100 runuser -u postgres -- env PGPORT=5498)
    version=$(ls "$BUILD_DIR/unpacked/usr/lib/postgresql")
    take rwsched.1 "pg_dump -f" && mv example /var/lib/postgresql/dump
    take rwsched.1 "pg_basebackup -D" && mv example /var/lib/postgresql/copy
    trap stop_all EXIT
    pg_createcluster "$version" dumped --port 5498 -- --no-sync >/dev/null &&
        pg_ctlcluster --skip-systemctl-redirect "$version" dumped start -- -o '-c shared_buffers=1MB' && cd /var/lib/postgresql || exit 1
    "${as[@]}" psql -Xqc 'CREATE TABLE t AS SELECT repeat(md5(i::text), 30) FROM generate_series(1, 30000) i' \
        -c 'VACUUM FREEZE t' -c CHECKPOINT || exit 1
    table=$version/dumped/$("${as[@]}" psql -XAtc "SELECT pg_relation_filepath('t')")
    drop_from_cache "$table"
    "${as[@]}" psql -Xq -c 'BEGIN; LOCK t' -c 'SELECT pg_sleep(2.5)' &
    eventually pgrep -f 'dumped: postgres .* SELECT'
    "${as[@]}" bash -e dump || fail "status $?"
    is_uncached "$table"
    between "$(wc -l <dump.sql)" 30000 31000
    checkpointer=$(pgrep -f 'dumped: checkpointer')
    kill -STOP "$checkpointer"
    (sleep 2.5 && kill -CONT "$checkpointer") &
    "${as[@]}" bash -e copy || fail "status $?"
    is_uncached "$table"
    cmp "$table" "base/${table#*/dumped/}"
}

# test/scripts/packaging.sh runs those that build, and test/scripts/cure.sh the first.
none_is_left_out() {
    take README "pidof"
    take README "make -C build deb"
    take README "./bootstrap demo"
    take README "sudo make install"
    same "$(ls blocks)" ""
}

check "README: nice" copies_nicely README
check "rwsched(1): cron" runs_from_cron
check "rwsched(1): restic from a timer" runs_from_a_timer
check "rwsched(1): pg_dump and pg_basebackup" holds_the_backends
check "README: a limit" archives README --wbps "8.00 MiB" 0.3
check "README: a database and a backup" database_and_backup_share_a_domain
check "librwsched(7): a limit" archives librwsched.7 RWSCHED_LIMIT "8.00 MiB" 0.3
check "librwsched(7): debugging" archives librwsched.7 RWSCHED_LOG "class background (RWSCHED_RULES:1)" 0
check "rwsched(1): a limit" archives rwsched.1 --wbps "8.00 MiB" 0.3
check "rwsched(1): a domain" copies_limits_and_looks
check "rwsched(1): systemd" unit_joins_the_domain
check "rwsched(1): node_exporter" exports_metrics
check "rwsched(1): PostgreSQL" cluster_joins_the_domain
check "pg_ctlcluster under run" cluster_stays_scheduled_under_run
check "rwsched(1): a container with libaio.so.1" container_joins_the_domain libaio.so.1
check "rwsched(1): a container with libaio.so.1t64" container_joins_the_domain libaio.so.1t64
check "rwsched(1): a container with no libaio" container_joins_the_domain
check "rwsched(3)" compiles_and_counts
check "rwsched.rules(5)" sample_rules_apply
check "nginx.rules" nginx_keeps_downloads_to_their_rate
check "no example is left out" none_is_left_out
