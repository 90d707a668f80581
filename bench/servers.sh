# shellcheck shell=bash
# Sourced after lib.sh: PostgreSQL and MariaDB with their default settings, and a load for each at a
# fixed rate. A server's name is its program and anything after a dash, as in postgresql-inside.

UNPACKED=$BENCH/../build/unpacked
SERVER_OPTIONS=()
SERVER_PIDS=()

# PostgreSQL refuses to run as root.
AS_USER=()
if ((EUID == 0)); then AS_USER=(setpriv --reuid=65534 --regid=65534 --clear-groups); fi

stop_servers() {
    ((${#SERVER_PIDS[@]} > 0)) || return 0
    kill -TERM "${SERVER_PIDS[@]}" 2>/dev/null || true
    wait "${SERVER_PIDS[@]}" || true
    SERVER_PIDS=()
}

# serve NAME COMMAND...
serve() {
    (cd / && exec timeout -k 30 4h "${@:2}") >"$RESULTS/$1.log" 2>&1 &
    SERVER_PIDS+=($!)
}

# await NAME COMMAND...
await() {
    for _ in {1..600}; do
        if "${@:2}" >/dev/null 2>&1; then return; fi
        sleep 0.1
    done
    die "$1 did not start: $(tail -n 5 "$RESULTS/$1.log")"
}

# A copy, because another user may not be able to reach the build.
find_postgresql() {
    [[ -z ${POSTGRESQL:-} ]] || return 0
    [[ -d $UNPACKED/usr/lib/postgresql ]] || die "PostgreSQL is missing; run ./bootstrap demo"
    (cd "$UNPACKED" && cp -r --parents usr/{lib,share}/postgresql "$RESULTS")
    chmod -R a+rX "$RESULTS"
    chmod a+x "$DIR"
    POSTGRESQL=$(echo "$RESULTS"/usr/lib/postgresql/*/bin)
}

# start_postgresql NAME [PREFIX...]
start_postgresql() {
    local home=$DIR/$1
    find_postgresql
    rm -rf "$home" && mkdir "$home"
    if ((EUID == 0)); then chown 65534:65534 "$home"; fi
    (cd / && "${AS_USER[@]}" "$POSTGRESQL/initdb" --no-sync --auth=trust -U bench "$home/data" >/dev/null)
    serve "$1" "${@:2}" "${AS_USER[@]}" "$POSTGRESQL/postgres" -D "$home/data" -k "$home" -h '' "${SERVER_OPTIONS[@]}"
    await "$1" "$POSTGRESQL/pg_isready" -h "$home" -U bench -d postgres
    "$POSTGRESQL/pgbench" -h "$home" -U bench --initialize --quiet postgres 2>/dev/null
    # A new server still has its log files to make, and logs the first write to each page whole. Neither
    # should fall into a round.
    "$POSTGRESQL/psql" -h "$home" -U bench -qc 'UPDATE pgbench_accounts SET abalance = 1' -c VACUUM \
        -c CHECKPOINT -c 'UPDATE pgbench_accounts SET abalance = 2' -c VACUUM -c CHECKPOINT \
        -c 'UPDATE pgbench_accounts SET abalance = 3 WHERE aid % 30 = 0' postgres
}

# load_postgresql NAME SECONDS: RATE commits a second, or 100. Prints the p99 in ms, from when each was due.
# Leaves each one's second and ms in $RESULTS/timeline.
load_postgresql() {
    rm -f "$RESULTS"/commits.*
    timeout 300 "$POSTGRESQL/pgbench" -h "$DIR/$1" -U bench --no-vacuum --skip-some-updates --protocol=prepared \
        --client=8 --rate="${RATE:-100}" --time="$2" --log --log-prefix="$RESULTS/commits" postgres >/dev/null
    # A connection's first transaction also loads the catalog.
    awk 'seen[$1]++ { due = $5 + ($6 - $3) / 1e6; if (!first) first = due; print due - first "\t" $3 / 1000 }' \
        "$RESULTS"/commits.* >"$RESULTS/timeline"
    cut -f 2 "$RESULTS/timeline" | sort -g | awk '{ value[NR] = $1 } END { print value[int(NR * 0.99) + 1] }'
}

# Four times the default buffer pool, so that most reads reach the disk.
readonly MARIADB_ROWS=2400000

# start_mariadb NAME [PREFIX...]
start_mariadb() {
    local home=$DIR/$1 options
    options=(--no-defaults --datadir="$home/data" --user="$(id -un)")
    rm -rf "$home" && mkdir "$home"
    mariadb-install-db "${options[@]}" --auth-root-authentication-method=normal --skip-test-db >/dev/null
    serve "$1" "${@:2}" /usr/sbin/mariadbd "${options[@]}" --socket="$home/socket" --skip-networking
    await "$1" mariadb --no-defaults -S "$home/socket" -u root -e 'SELECT 1'
    mariadb --no-defaults -S "$home/socket" -u root -e "CREATE DATABASE sbtest; USE sbtest;
        CREATE TABLE sbtest1 (id INT PRIMARY KEY, k INT, c CHAR(120), pad CHAR(60));
        SET unique_checks = 0, foreign_key_checks = 0;
        INSERT INTO sbtest1 SELECT seq, seq, REPEAT(MD5(seq), 3), MD5(seq) FROM seq_1_to_$MARIADB_ROWS;
        FLUSH TABLES sbtest1 FOR EXPORT"
}

# load_mariadb NAME SECONDS: RATE reads of a random row a second, or 300. Prints the p99 in ms, queueing included.
load_mariadb() {
    timeout 300 sysbench oltp_point_select --mysql-socket="$DIR/$1/socket" --mysql-user=root \
        --table-size=$MARIADB_ROWS --rand-type=uniform --threads=64 --rate="${RATE:-300}" --time="$2" --percentile=99 run |
        awk '/99th percentile/ { print $3 }'
}

start_serial() {
    data_file "$1.dat" 64
}

# load_serial NAME SECONDS: direct reads of 4 KiB, each after the last. Prints the p99 in ms, and reads a second.
load_serial() {
    run_fio -- --name=serial --filename="$DIR/$1.dat" --size=64M --rw=randread --bs=4k --direct=1 --time_based \
        --runtime="$2" | jq -r '.jobs[0].read | [.lat_ns.percentile["99.000000"] / 1e6, .iops] | @tsv'
}
