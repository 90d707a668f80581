#!/usr/bin/env bash
# Databases and stress tests pass their own integrity checks while the library holds their I/O back.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

rules="device * read_iops=4k write_iops=4k read_bandwidth=100M write_bandwidth=100M
       match op=read class=foreground; match op=write class=background"

# was_held DOMAIN FILTER: some I/O waited, and the filter counts something.
was_held() {
    rwsched stat --format json "$1" >stats
    between "$(total stats '.read.queue_us.total + .write.queue_us.total')" 1000 1e15
    between "$(total stats "$2")" 1 1e15
}

server_options=(--no-defaults --datadir="$SCRATCH/mariadb" --innodb-log-file-size=16M --innodb-buffer-pool-size=8M)
if ((EUID == 0)); then server_options+=(--user=root); fi

sql() {
    timeout 100 mariadb --no-defaults --socket="$SCRATCH/socket" --batch --skip-column-names -e "$1"
}

# Sets `server`, which the check's end kills.
start_mariadb() {
    "$BUILD_DIR/rwsched" run --domain "$domain" -r "$rules" -- mariadbd "${server_options[@]}" \
        --socket="$SCRATCH/socket" --skip-networking --skip-grant-tables --innodb-flush-method=O_DIRECT \
        --innodb-use-native-aio=1 --loose-innodb-linux-aio=aio &
    server=$!
    trap 'kill -KILL $server 2>/dev/null' EXIT
    for _ in {1..600}; do
        if sql 'SELECT 1' >/dev/null 2>&1; then return; fi
        sleep 0.1
    done
    fail "the server did not start"
}

table_is_whole() {
    contains "$(sql 'CHECK TABLE d.t EXTENDED')" $'status\tOK'
    same "$(sql "SELECT COUNT(*) FROM d.t WHERE body = REPEAT(MD5(id + $1), 16)")" 30000
}

mariadb_loads_stops_and_recovers() {
    domain=$(new_domain)
    timeout 100 mariadb-install-db "${server_options[@]}" --skip-test-db >/dev/null || fail "cannot install"
    start_mariadb
    sql 'CREATE DATABASE d; USE d; CREATE TABLE t (id INT PRIMARY KEY, body VARCHAR(512), KEY (body(16)));
         INSERT INTO t SELECT seq, REPEAT(MD5(seq), 16) FROM seq_1_to_30000' || fail "cannot load"
    table_is_whole 0
    sql SHUTDOWN
    timeout 60 tail --pid=$server -f /dev/null || fail "the server did not stop"
    wait $server || fail "the server ended with status $?"

    start_mariadb
    sql 'UPDATE d.t SET body = REPEAT(MD5(id + 1), 16)' || fail "cannot update"
    kill -KILL $server
    wait $server
    start_mariadb
    table_is_whole 1
    was_held "$domain" .aio.ops
}

sqlite_is_intact() {
    local domain
    domain=$(new_domain)
    same "$(rwsched run --domain "$domain" -r "$rules" -- sqlite3 sqlite.db "
        PRAGMA journal_mode = WAL; PRAGMA cache_size = 16;
        CREATE TABLE t AS SELECT value AS id, randomblob(900) AS body FROM generate_series(1, 10000);
        CREATE INDEX i ON t (substr(body, 1, 8)); DELETE FROM t WHERE id % 2 = 0; VACUUM;
        PRAGMA integrity_check; SELECT count(*) FROM t" | xargs)" "wal ok 5000"
    was_held "$domain" .flush.ops
}

# stress_verifies FILTER OPTION...
stress_verifies() {
    local domain
    domain=$(new_domain)
    rwsched run --domain "$domain" -r "$rules" -- stress-ng --verify --timeout 3 --temp-path . "${@:2}" ||
        fail "status $?"
    was_held "$domain" "$1"
}

check "MariaDB on native AIO" mariadb_loads_stops_and_recovers
check "SQLite" sqlite_is_intact
check "stress-ng aiol" stress_verifies .aio.ops --aiol 2
check "stress-ng hdd" stress_verifies .write.ops --hdd 2 --hdd-bytes 16M --hdd-opts direct,iovec,wr-rnd,rd-rnd
check "stress-ng iomix" stress_verifies .write.ops --iomix 1 --iomix-bytes 16M
