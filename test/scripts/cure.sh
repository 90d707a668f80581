#!/usr/bin/env bash
# From a slow PostgreSQL to its cure, as an operator would type it.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

# The recipe takes every rsync that it can see.
SIZE_MIB=1792 READ_AHEAD_KB=4096 move_to_steady_disk --pid --fork --mount-proc
mkdir server data
mount -t tmpfs none /dev/shm
cp -r --parents -t server "$BUILD_DIR"/unpacked/usr/{lib,share}/postgresql
PATH=$(echo "$PWD/server$BUILD_DIR"/unpacked/usr/lib/postgresql/*/bin):$PATH
export PGHOST=$PWD/server PGUSER=test PGDATABASE=postgres
give_away server
"${UNPRIVILEGED[@]}" initdb --no-sync -A trust -U test server/data >/dev/null || exit 99
head -c 1G /dev/zero >data/file

clean_up() {
    stop_server
}

# start_server PREFIX...
start_server() {
    "$@" "${UNPRIVILEGED[@]}" pg_ctl -sw -D server/data -l server/log -o "-k $PGHOST -h ''" start || fail "$(<server/log)"
}

stop_server() {
    "${UNPRIVILEGED[@]}" pg_ctl -sw -D server/data -m immediate stop 2>/dev/null
}

# p99 SECONDS: of 100 commits a second, in ms.
p99() {
    rm -f commits.*
    timeout 60 pgbench -n -N -c 4 --rate=100 --time="$1" --log --log-prefix=commits >/dev/null
    awk 'seen[$1]++ { print $3 / 1000 }' commits.* | sort -g | awk '{ value[NR] = $1 } END { print value[int(NR * 0.99)] }'
}

# is_cured COMMAND: beside rsync, which reads a cold file.
is_cured() {
    local before
    vmtouch -qe data/file
    timeout 60 rsync -a --inplace data/ "/dev/shm/copy" &
    trap 'kill $!; wait; rm -rf /dev/shm/copy' EXIT
    before=$(p99 1)
    timeout 60 bash -e -c "$1" || fail "status $?"
    sleep 0.3
    between "$(p99 2)" 0.5 "$(jq -n "$before / 3")"
    kill -0 $! || fail "the flood was over too soon"
}

# Its log is in the class with the target, and floods the disk by itself.
the_rules_do_not_stall_a_copy() {
    stop_server
    start_server "$BUILD_DIR/rwsched" run -c "$SOURCE_DIR/man/examples/postgresql.rules" --
    psql -Xqc 'CREATE TABLE t (line text)' || exit 1
    head -c 48M /dev/urandom | base64 -w 1000 >"/dev/shm/lines"
    timed timeout 60 psql -Xqc "\\copy t FROM /dev/shm/lines" -c CHECKPOINT
    between "$seconds" 0.5 8
}

start_server env
pgbench -i -q 2>/dev/null && psql -Xqc CHECKPOINT || exit 99
# shellcheck disable=SC2016 # the inner shell expands it
check "the line that top prints" is_cured 'eval "$(rwsched top | grep "^rwsched nice -p ")"'
check "the README's first recipe" is_cured "$(grep -m 3 '^    rwsched' "$SOURCE_DIR/README")"
check "the shipped rules do not stall a COPY" the_rules_do_not_stall_a_copy
