# shellcheck shell=bash
# Sourced by each benchmark: its files, the library, and ways to measure.

set -eu -o pipefail
export LC_ALL=C
unset "${!RWSCHED_@}"

BENCH=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
BUILD_DIR=${BUILD_DIR:-$BENCH/../build}
LIBRARY=$BUILD_DIR/.libs/librwsched.so
RWSCHED=$BUILD_DIR/rwsched
DOMAIN=bench-$$

die() {
    echo "${0##*/}: $*" >&2
    exit 1
}

[[ -f $LIBRARY ]] || die "$LIBRARY is missing; run ./bootstrap build"
! grep -q __assert_fail "$LIBRARY" || die "$LIBRARY is a test build, with assertions; run ./bootstrap build"

# Set DIR to keep the files for the next run.
if [[ -z ${DIR:-} ]]; then
    DIR=$(mktemp -d "${TEST_DIR:-/var/tmp}/rwsched-bench.XXXXXX")
    own_directory=$DIR
fi
export DIR
RESULTS=$(mktemp -d)
cgroup=

clean_up() { :; }

finish() {
    clean_up
    rm -rf "$RESULTS" ${own_directory:+"$own_directory"}
    "$RWSCHED" remove "$DOMAIN" 2>/dev/null || true
    if [[ -n $cgroup ]]; then rmdir "$cgroup"; fi
}
trap finish EXIT

# data_file NAME MEBIBYTES: written in full, since reading a hole never reaches the disk.
data_file() {
    [[ $(stat -c %s "$DIR/$1" 2>/dev/null) != $(($2 << 20)) ]] || return 0
    (($(df --output=avail -m "$DIR" | tail -n 1) > 2 * $2)) ||
        die "$DIR needs $((2 * $2)) MiB free; set TEST_DIR to a directory on another disk"
    fio --name=fill --filename="$DIR/$1" --size="$2M" --rw=write --bs=1M --direct=1 >/dev/null ||
        die "cannot write $DIR/$1 with O_DIRECT; set TEST_DIR to a directory on a real disk"
}

# run_fio [PREFIX...] -- FIO-ARGUMENT...: prints fio's JSON. Latency runs from submission.
run_fio() {
    local prefix=()
    while [[ $1 != -- ]]; do
        prefix+=("$1")
        shift
    done
    timeout 120 env "${prefix[@]}" fio --lat_percentiles=1 --output-format=json \
        --output="$RESULTS/fio.json" "${@:2}" >&2
    cat "$RESULTS/fio.json"
}

# shellcheck disable=SC2034 # the benchmarks use it
PRELOAD=("LD_PRELOAD=$LIBRARY" RWSCHED_STRICT=1)

# saturate PATTERN SIZE DEPTH FIELD
saturate() {
    run_fio -- --name=measure --filename="$DIR/bulk.dat" --size=1G --direct=1 --ioengine=libaio \
        --time_based --runtime=1 --rw="$1" --bs="$2" --iodepth="$3" | jq ".jobs[0].$4 | floor"
}

# Prints a device line for the disk under DIR.
measure_disk() {
    echo "device \"$DIR\" read_iops=$(saturate randread 4k 64 read.iops)" \
        "read_bandwidth=$(saturate read 1M 16 read.bw_bytes)" \
        "write_iops=$(saturate randwrite 4k 64 write.iops)" \
        "write_bandwidth=$(saturate write 1M 16 write.bw_bytes)"
}

# Reads fio's JSON for a query job and a bulk job. Prints p50 and p99 in us, and bulk MiB/s.
query_and_bulk() {
    jq -r '[(.jobs[0].read.lat_ns.percentile["50.000000", "99.000000"] / 1000),
            (.jobs[1] | (.read.bw + .write.bw // 0) / 1024)] | @tsv'
}

# median FILE COLUMN
median() {
    awk -F "\t" -v column="$2" '{ print $column + 0 }' "$1" | sort -g |
        awk '{ value[NR] = $1 } END { print (value[int((NR + 1) / 2)] + value[int(NR / 2) + 1]) / 2 }'
}

# Makes a cgroup of our own for blk-throttle, if this user may. Sets THROTTLED to a prefix that runs
# a command in it.
make_cgroup() {
    local parent=/sys/fs/cgroup/blkio
    if [[ ! -d $parent ]]; then
        parent=/sys/fs/cgroup
        grep -qw io $parent/cgroup.subtree_control 2>/dev/null || return 1
    fi
    mkdir "$parent/rwsched-bench.$$" 2>/dev/null || return 1
    cgroup=$parent/rwsched-bench.$$
    # shellcheck disable=SC2016,SC2034 # the inner shell expands it; the benchmarks use it
    THROTTLED=(sh -c 'echo $$ >"$0/cgroup.procs" && exec "$@"' "$cgroup")
}

# throttle rbps|wbps|riops|wiops VALUE: 0 lifts the limit.
throttle() {
    local -A v1_names=([rbps]=read_bps [wbps]=write_bps [riops]=read_iops [wiops]=write_iops)
    local disk
    disk=$(stat -c %Hd:%Ld "$DIR")
    if [[ -f /sys/dev/block/$disk/partition ]]; then disk=$(<"/sys/dev/block/$disk/../dev"); fi
    if [[ -f $cgroup/io.max ]]; then
        echo "$disk $1=${2/#0/max}" >"$cgroup/io.max"
    else
        echo "$disk $2" >"$cgroup/blkio.throttle.${v1_names[$1]}_device"
    fi
}

# print_medians TITLE CONTENDER...: each has a file of p50, p99 and MiB/s. The first is the baseline.
print_medians() {
    local name
    printf '\n%-24s %8s %8s %8s %10s %6s\n' "$1" "p50 us" "p99 us" MiB/s "p99 lower" kept
    for name in "${@:2}"; do
        awk -v title="$1" -v name="$name" -v points="$RESULTS/points" -v p50="$(median "$RESULTS/$name" 1)" \
            -v p99="$(median "$RESULTS/$name" 2)" -v bulk="$(median "$RESULTS/$name" 3)" \
            -v base_p99="$(median "$RESULTS/$2" 2)" -v base_bulk="$(median "$RESULTS/$2" 3)" 'BEGIN {
                kept = 100 * bulk / base_bulk
                printf "%-24s %8.0f %8.0f %8.0f %9.1fx %5.0f%%\n", name, p50, p99, bulk, base_p99 / p99, kept
                print title "\t" name "\t" p99 "\t" kept >>points }'
    done
}

plot_points() {
    [[ -n ${PLOT:-} ]] || return 0
    awk -f "$BENCH/plot.awk" "$RESULTS/points" >"$PLOT"
    echo "The plot is in $PLOT."
}
