#!/usr/bin/env bash
# Real programs that the library alone cannot see: each is held to a limit, and its output verifies.
# The upper bounds leave room for noise; bench/limits measures how exact they are.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"
isolate

export RESTIC_PASSWORD=secret RESTIC_REPOSITORY=$SCRATCH/repository RESTIC_CACHE_DIR=$SCRATCH/cache
export RCLONE_CONFIG=/dev/null
mkdir data conda
for name in a b c; do random_file data/$name 8; done

clean_up() {
    umount --quiet --lazy "$SCRATCH/conda"
}

# takes_its_time OPTION COMMAND...: for 24 MiB at 16 MiB/s, from a cold cache.
takes_its_time() {
    vmtouch -qe data
    timed rwsched run "$1" 16M -- "${@:2}" 2>said
    same "$(grep rwsched: said)" ""
    between "$seconds" 1.42 100
}

restic_backs_up_and_restores() {
    restic --quiet init || exit 1
    takes_its_time --rbps restic --quiet backup data
    takes_its_time --wbps restic --quiet restore latest --target restored --verify
    diff -r data restored/data
}

# rclone_copies PROGRAM OPTION
rclone_copies() {
    rm -rf copy
    takes_its_time "$2" "$1" copy data copy
    diff -r data copy
}

qemu_img_converts() {
    local options=driver=raw,file.driver=file,file.aio=io_uring,cache.direct=$2
    cat data/* >image && truncate -s 24M converted && sync image && vmtouch -qe image
    takes_its_time "$1" qemu-img convert -n -t "$3" -T "$3" --image-opts "$options,file.filename=image" \
        --target-image-opts "$options,file.filename=converted"
    cmp image converted && rm converted
}

postgresql_18_scans() {
    local bin=$SCRATCH/conda/bin server
    unset "${!PG@}"
    export PGDATA=$SCRATCH/postgresql/data PGHOST=$SCRATCH/postgresql PGUSER=test PGDATABASE=postgres
    mkdir postgresql && give_away postgresql
    "${UNPRIVILEGED[@]}" "$bin/initdb" --no-sync -U test -A trust >/dev/null || fail "cannot initialise"
    timeout -k 5 100 "$BUILD_DIR/rwsched" run --domain "$(new_domain)" -r "class tables; match path=*/base/* op=read class=tables" -- \
        "${UNPRIVILEGED[@]}" "$bin/postgres" -k "$PGHOST" -h '' -c io_method=io_uring -c shared_buffers=4MB 2>log &
    server=$!
    # shellcheck disable=SC2064 # the ID is known now
    trap "kill -INT $server; wait" EXIT
    PATIENCE=60 eventually "$bin/pg_isready"
    "$bin/psql" -Xqc 'CREATE TABLE t AS SELECT n, repeat(md5(n::text), 30) FROM generate_series(1, 24576) n' -c VACUUM -c CHECKPOINT || exit 1
    vmtouch -qe "$PGDATA/base"
    rwsched set "$(new_domain)" tables rbps=16M
    timed "$bin/psql" -XAto sum -c 'SELECT sum(n) FROM t WHERE repeat = repeat(md5(n::text), 30)'
    same "$(<sum)" $((24576 * 24577 / 2))
    between "$seconds" 1.42 100
    rwsched stat --format json "$(new_domain)" >stats
    between "$(total stats 'select(.name == "tables").aio.bytes')" 20e6 1e9
    same "$(grep rwsched: log)" ""
}

# Its I/O workers do the reading.
postgresql_18_vacuums_as_maintenance() {
    local bin=$SCRATCH/conda/bin
    timeout -k 5 100 "$BUILD_DIR/rwsched" run --domain "$(new_domain)" -c "$SOURCE_DIR/man/examples/postgresql.rules" -- \
        "${UNPRIVILEGED[@]}" "$bin/postgres" -D postgresql/data -k "$SCRATCH/postgresql" -h '' -c shared_buffers=16MB 2>log &
    # shellcheck disable=SC2064 # the ID is known now
    trap "kill -INT $!; wait" EXIT
    PATIENCE=60 eventually "$bin/psql" -h "$SCRATCH/postgresql" -U test -Xqc 'VACUUM (DISABLE_PAGE_SKIPPING) t' postgres
    rwsched stat --format json "$(new_domain)" >stats
    between "$(total stats 'select(.name == "maintenance/vacuum").read.bytes')" 20e6 1e9
    between "$(total stats 'select(.name == "foreground").read.bytes')" 1 10e6
}

check "restic" restic_backs_up_and_restores
check "rclone, by what it writes" rclone_copies rclone --wbps
check "qemu-img with io_uring, direct" qemu_img_converts --wbps on none
check "qemu-img with io_uring, buffered" qemu_img_converts --rbps off writeback
# Bound here, since another user may not be able to reach the build.
if [[ -d $BUILD_DIR/conda/bin ]] && mount --bind "$BUILD_DIR/conda" conda; then
    check "conda-forge's rclone, by what it reads" rclone_copies conda/bin/rclone --rbps
    if [[ $(xargs </proc/self/uid_map) == "0 0 4"* ]]; then
        check "PostgreSQL 18 with io_uring" postgresql_18_scans
        check "PostgreSQL 18 under the shipped rules" postgresql_18_vacuums_as_maintenance
    else
        skip "PostgreSQL 18" "it refuses to run as a namespace's root"
    fi
else
    skip "conda-forge's rclone and PostgreSQL 18" "they are installed only where micromamba is"
fi
