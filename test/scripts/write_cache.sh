#!/usr/bin/env bash
# Commits beside a job, on a disk whose write cache takes 320 ms to flush when it is full.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

DISK=cached SIZE_MIB=2048 move_to_steady_disk
random_file log 1

# commits_stay_quick GAP COUNT [FIO-OPTION...]: the median of so many, that many seconds apart.
commits_stay_quick() {
    "$BUILD_DIR/rwsched" nice -- fio --thread --name=flood --size=1G --rw=write --bs=64k --fallocate=none \
        --time_based --runtime=60 --unlink=1 "${@:3}" >/dev/null &
    trap 'kill $!; wait' EXIT
    eventually test -s flood.0.0
    between "$(python3 -c 'import os, statistics, sys, time
def commit(fd):
    time.sleep(float(sys.argv[1]))
    began = time.monotonic()
    os.pwrite(fd, bytes(4096), 0)
    os.fdatasync(fd)
    return time.monotonic() - began
log = os.open("log", os.O_WRONLY)
print(statistics.median(commit(log) for _ in range(int(sys.argv[2]))))' "$1" "$2")" 0 0.02
}

check "a service that commits seldom" commits_stay_quick 0.7 7
check "a job that starts its own writeback" commits_stay_quick 0.2 15 --sync_file_range=write:16
