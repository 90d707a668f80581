#!/usr/bin/env bash
# Real programs pass their own integrity checks under the installed example rules.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

install_copy
as_user=()

# A fast disk would hardly hold these programs. test/scripts/targets.sh has the examples by themselves.
declare -A limits=([mariadb]="background wbps=80M wiops=2000" [postgresql]="maintenance bps=40M"
    [rocksdb]="background wbps=80M" [sqlite]="default rbps=40M wbps=20M" [nginx]="downloads rbps=40M"
    [qemu-img]="default rbps=60M wbps=40M" [cloud-volume]=default)

# held EXAMPLE COMMAND...: becomes the command, in this check's domain.
held() {
    exec "${as_user[@]}" "$INSTALLED/bin/rwsched" run --domain "$(new_domain)" -r "class ${limits[$1]}" \
        -c "$INSTALLED/share/doc/librwsched/examples/$1.rules" -- "${@:2}"
}

# was_held CLASS FILTER: some of the class's I/O waited, and the filter counts something of it.
was_held() {
    "${as_user[@]}" "$INSTALLED/bin/rwsched" stat --format json "$(new_domain)" >stats
    between "$(total stats "select(.name == \"$1\") | .read.queue_us.total + .write.queue_us.total")" 1000 1e15
    between "$(total stats "select(.name == \"$1\") | $2")" 1 1e15
}

# After was_held: the foreground's calls have steered its target.
was_timed() {
    between "$(total stats 'select(.name == "foreground" and .p99_target_us == 10000).latency_us.histogram[][1]')" 100 1e15
}

# kept_to CLASS FILTER RATE: in `seconds`, the filter counts no more than the rate and its burst allow,
# and at least a tenth of a second's worth.
kept_to() {
    was_held "$1" "$2"
    between "$(total stats "select(.name | startswith(\"$1\")) | ($2) / $3")" 0.1 "$(jq -n "$seconds + 0.05")"
}

# serve SIGNAL EXAMPLE COMMAND...: sets `server`, which gets the signal when the check ends.
serve() {
    held "${@:2}" &
    server=$!
    # shellcheck disable=SC2064 # both are meant to be expanded now
    trap "kill -$1 $server 2>/dev/null; wait" EXIT
}

server_stops() {
    timeout 60 tail --pid="$server" -s 0.1 -f /dev/null || fail "the server did not stop"
    wait "$server" || fail "the server ended with status $?"
}

in_subshell() {
    ("$@")
}

# job EXAMPLE COMMAND...: sets `seconds`.
job() {
    timed in_subshell held "$1" timeout -k 5 100 "${@:2}"
}

server_options=(--no-defaults --datadir="$SCRATCH/mariadb" --innodb-log-file-size=16M --innodb-buffer-pool-size=8M)
if ((EUID == 0)); then server_options+=(--user=root); fi

sql() {
    timeout 100 mariadb --no-defaults --socket="$SCRATCH/socket" --batch --skip-column-names -e "$1"
}

start_mariadb() {
    serve KILL mariadb mariadbd "${server_options[@]}" --socket="$SCRATCH/socket" --skip-networking \
        --skip-grant-tables
    PATIENCE=60 eventually sql 'SELECT 1'
}

table_is_whole() {
    contains "$(sql 'CHECK TABLE d.t EXTENDED')" $'status\tOK'
    same "$(sql "SELECT COUNT(*) FROM d.t WHERE body = REPEAT(MD5(id + $1), 16)")" 30000
}

mariadb_loads_stops_and_recovers() {
    timeout 100 mariadb-install-db "${server_options[@]}" --skip-test-db >/dev/null || fail "cannot install"
    start_mariadb
    sql 'CREATE DATABASE d; USE d; CREATE TABLE t (id INT PRIMARY KEY, body VARCHAR(512), KEY (body(16)));
         INSERT INTO t SELECT seq, REPEAT(MD5(seq), 16) FROM seq_1_to_30000' || fail "cannot load"
    table_is_whole 0
    sql SHUTDOWN
    server_stops

    start_mariadb
    sql 'UPDATE d.t SET body = REPEAT(MD5(id + 1), 16)' || fail "cannot update"
    kill -KILL $server
    wait $server
    start_mariadb
    table_is_whole 1
    was_held background .write.ops
    was_timed
}

start_postgresql() {
    serve QUIT postgresql postgres -k "$PGHOST" -c listen_addresses= -c shared_buffers=16MB -c jit=off
    PATIENCE=60 eventually pg_isready
}

# PostgreSQL refuses to run as root, and another user may not be able to reach the build directory.
postgresql_runs_pgbench_and_recovers() {
    local bin
    mkdir -p postgresql/usr/{lib,share} postgresql/run
    cp -r {"$BUILD_DIR/unpacked",postgresql}/usr/lib/postgresql
    cp -r {"$BUILD_DIR/unpacked",postgresql}/usr/share/postgresql
    give_away postgresql
    bin=$(echo "$SCRATCH"/postgresql/usr/lib/postgresql/*/bin)
    unset "${!PG@}"
    export PGDATA=$SCRATCH/postgresql/data PGHOST=$SCRATCH/postgresql/run PGUSER=test PGDATABASE=postgres
    PATH=$bin:$PATH
    "${UNPRIVILEGED[@]}" initdb --data-checksums --no-sync -U test -A trust >/dev/null || fail "cannot initialise"
    as_user=("${UNPRIVILEGED[@]}")

    start_postgresql
    timeout 100 pgbench --initialize --quiet --scale=3 || fail "cannot load"
    timeout 100 pgbench --client=4 --transactions=500 || fail "pgbench failed"
    # This is a crash: the next start replays the log.
    kill -QUIT $server
    server_stops
    start_postgresql
    same "$(timeout 100 psql -XAtc 'SELECT count(*), sum(delta) = (SELECT sum(abalance) FROM pgbench_accounts)
                                    FROM pgbench_history')" "2000|t"
    timeout 100 pg_amcheck --install-missing --heapallindexed || fail "pg_amcheck failed"
    kill -INT $server
    server_stops
    timeout 100 pg_checksums --check || fail "bad checksums"
    was_held maintenance/checkpoint .write.ops
    was_timed
}

rocksdb_reads_while_writing() {
    local options=(--db=rocksdb --num=4000 --value_size=8192 --compression_type=none --seed=1 --use_direct_reads
        --use_direct_io_for_flush_and_compaction --cache_size=1048576 --write_buffer_size=4194304)
    job rocksdb db_bench "${options[@]}" --benchmarks=fillseq,readwhilewriting,compact,readseq --duration=2 \
        --verify_checksum >result 2>&1
    grep -Eq '^readwhilewriting .*\(([0-9]+) of \1 found\)' result || fail "keys are missing: $(<result)"
    same "$(ldb --db=rocksdb checkconsistency)" OK
    contains "$(ldb --db=rocksdb dump --count_only)" "Keys in range: 4000"
    same "$(sst_dump --file=rocksdb --command=verify | grep -c 'The file is ok')" "$(find rocksdb -name '*.sst' | wc -l)"
    was_held background/compaction .write.ops
    was_timed
    kept_to background/flush .write.bytes $((80 << 20))
}

sqlite_is_intact() {
    job sqlite sqlite3 sqlite.db >answers "
        PRAGMA journal_mode = WAL; PRAGMA cache_size = 16;
        CREATE TABLE t AS SELECT value AS id, randomblob(900) AS body FROM generate_series(1, 10000);
        CREATE INDEX i ON t (substr(body, 1, 8)); DELETE FROM t WHERE id % 2 = 0; VACUUM;
        PRAGMA integrity_check; SELECT count(*) FROM t"
    same "$(xargs <answers)" "wal ok 5000"
    between "$seconds" "$(jq -n "$(stat -c %s sqlite.db) / (20 * 1048576)")" 100
    was_held default .flush.ops
}

fetch() {
    curl --silent --show-error --fail --max-time 60 --unix-socket "$SCRATCH/nginx.socket" --noproxy '*' \
        "http://localhost/$1"
}

# nginx_serves DIRECTIVES
nginx_serves() {
    local kind
    mkdir -p site/downloads
    random_file site/downloads/large 16
    echo hello >site/page
    dd if=site/downloads/large iflag=nocache count=0 status=none
    {
        echo "daemon off; user $(id -un) $(id -gn); worker_processes 2; pid nginx.pid; events {}"
        echo "http { access_log access.log;"
        for kind in client_body proxy fastcgi uwsgi scgi; do echo "${kind}_temp_path temporary;"; done
        echo "server { listen unix:$SCRATCH/nginx.socket; root site; $1 } }"
    } >nginx.conf
    serve TERM nginx nginx -p "$SCRATCH" -c nginx.conf -e stderr
    eventually fetch page
    fetch downloads/large >download || fail "cannot download"
    cmp download site/downloads/large || exit 1
    same "$(fetch page)" hello
    kill -QUIT $server
    server_stops
    was_held downloads .read.bytes
}

qemu_img_converts() {
    random_file raw 24
    job qemu-img qemu-img convert -O qcow2 raw qcow2
    kept_to default .write.bytes $((40 << 20))
    job qemu-img qemu-img convert -W -t none -T none -f raw -O qcow2 raw qcow2
    job qemu-img qemu-img check -T none qcow2
    job qemu-img qemu-img compare -T none --image-opts driver=raw,file.filename=raw,file.aio=native \
        driver=qcow2,file.filename=qcow2,file.aio=native
    qemu-img compare raw qcow2 || exit 1
    was_held default .aio.ops
}

# stress_verifies FILTER OPTION...
stress_verifies() {
    job cloud-volume stress-ng --verify --timeout 3 --temp-path . "${@:2}"
    was_held background "$1"
}

cloud_volume_has_its_speed() {
    job cloud-volume dd if=/dev/zero of=volume bs=1M count=32 oflag=direct
    kept_to background .write.bytes 125e6
    job cloud-volume dd if=volume of=/dev/null bs=4k count=1000 iflag=direct
    kept_to foreground .read.ops 3000
}

check "a cloud volume" cloud_volume_has_its_speed
check "MariaDB" mariadb_loads_stops_and_recovers
check "PostgreSQL and pgbench" postgresql_runs_pgbench_and_recovers
check "RocksDB's db_bench" rocksdb_reads_while_writing
check "SQLite" sqlite_is_intact
check "nginx with sendfile" nginx_serves "aio threads; sendfile on;"
check "nginx with direct reads" nginx_serves "aio threads; directio 1m; output_buffers 2 1m;"
check "qemu-img" qemu_img_converts
check "stress-ng aiol" stress_verifies .aio.ops --aiol 2
check "stress-ng hdd" stress_verifies .write.ops --hdd 2 --hdd-bytes 16M --hdd-opts direct,iovec,wr-rnd,rd-rnd
check "stress-ng iomix" stress_verifies .write.ops --iomix 1 --iomix-bytes 16M
