# shellcheck shell=bash
# Sourced after lib.sh: bulk jobs, as people type them. Each ends when its data is durable.

# shellcheck disable=SC2034 # the benchmarks use it
ALL_JOBS=(tar rsync cp restore scan direct aio small extend unpack restic rclone uring restic-small rclone-small build sort memory)
export RESTIC_PASSWORD=bench
readonly LARGE_FILES=16 SMALL_FILES=2000 SMALL_KIB=8

# make_sources MEBIBYTES: what one run of a job moves. The archives lie in memory, as a fast source.
make_sources() {
    local folder
    JOB_MIB=$1
    MEMORY=$(mktemp -d /dev/shm/bench-sources.XXXXXX)
    rm -rf "${DIR:?}"/{large,small,text,out}
    mkdir "$DIR"/{large,small,text}
    head -c "$((JOB_MIB / 2))M" /dev/urandom | split -b "$((JOB_MIB * 512 / LARGE_FILES))K" - "$DIR/large/"
    for folder in {1..20}; do
        mkdir "$DIR/small/$folder"
        head -c $((SMALL_FILES * SMALL_KIB / 20))K /dev/urandom | split -b ${SMALL_KIB}K - "$DIR/small/$folder/"
    done
    tar -C "$DIR" -cf "$MEMORY/large.tar" large --transform 's/large/a/' && tar -C "$DIR" -rf "$MEMORY/large.tar" large
    tar -C "$DIR" -cf "$MEMORY/small.tar" small
    head -c 72M /dev/urandom | base64 >"$DIR/text/lines"
    for folder in {1..40}; do
        printf '#include <%s.h>\n' stdio stdlib signal pthread >"$DIR/text/$folder.c"
        printf "int f${folder}_%d(int n) { return printf(\"\", n) + rand(); }\n" {1..50} >>"$DIR/text/$folder.c"
    done
    data_file whole.dat "$JOB_MIB"
    data_file image.dat $((JOB_MIB + 1))
    if command -v restic >/dev/null; then restic -q -r "$MEMORY/repository" --no-cache init; fi
    sync -f "$DIR"
}

# job_mib JOB: the size of its data.
job_mib() {
    case $1 in
    tar | rsync | cp | restic | rclone) echo $((JOB_MIB / 2)) ;;
    small | unpack | *-small) echo $((SMALL_FILES * SMALL_KIB / 1024)) ;;
    sort) echo 97 ;;
    *) echo "$JOB_MIB" ;;
    esac
}

job_command() {
    local clone=auto
    # A clone would move no data.
    [[ $(stat -f -c %T "$DIR") != @(xfs|btrfs) ]] || clone=never
    case $1 in
    tar) echo "tar cf out/backup.tar large && sync -f out" ;;
    rsync) echo "rsync -a large out && sync -f out" ;;
    cp) echo "cp -r --reflink=$clone large out && sync -f out" ;;
    restore) echo "tar -C out -xf $MEMORY/large.tar && sync -f out" ;;
    # A control: a restore's work for the processor, at about its pace, with no disk.
    memory) echo "mkdir $MEMORY/out && tar -C $MEMORY/out -xf $MEMORY/large.tar && rm -r $MEMORY/out && sleep 0.4" ;;
    scan) echo "cat whole.dat >/dev/null" ;;
    direct) echo "dd if=/dev/zero of=whole.dat bs=1M count=$JOB_MIB oflag=direct conv=notrunc,fsync status=none" ;;
    extend) echo "dd if=/dev/zero of=out/image bs=1M count=$JOB_MIB oflag=direct conv=fsync status=none" ;;
    aio) echo "fio --thread --name=aio --filename=whole.dat --size=${JOB_MIB}M --rw=write --bs=1M --direct=1" \
        "--ioengine=libaio --iodepth=16 --end_fsync=1 >/dev/null" ;;
    small) echo "cp -r --reflink=$clone small out && sync -f out" ;;
    unpack) echo "tar -C out -xf $MEMORY/small.tar && sync -f out" ;;
    restic) echo "cp -r $MEMORY/repository out && restic -q -r out/repository --no-cache backup large && sync -f out" ;;
    rclone) echo "rclone --config /dev/null copy large out && sync -f out" ;;
    restic-small | rclone-small) job_command "${1%-*}" | sed 's/ large / small /' ;;
    build) echo "for source in text/*.c; do cc -O1 -c \$source -o out/\${source#*/}.o; done && cc -shared -o out/all out/*.o" ;;
    sort) echo "LC_ALL=C sort -S 16M -T out -o out/sorted text/lines && sync -f out" ;;
    uring) echo "qemu-img convert -n -W -t none --target-image-opts $MEMORY/large.tar" \
        "driver=raw,file.driver=file,file.aio=io_uring,file.filename=image.dat" ;;
    *) return 1 ;;
    esac
}

# Deleting files would load the disk, so what a run wrote is only moved aside until the load is over.
move_outputs_aside() {
    mkdir -p "$DIR/out"
    rmdir "$DIR/out" 2>/dev/null || mv "$DIR/out" "$(mktemp -d "$DIR/spent.XXXXXX")"
    mkdir "$DIR/out"
}

reset_job() {
    mkdir -p "$DIR/out"
    vmtouch -qe "$DIR"/{large,small,text,whole.dat,out}
    move_outputs_aside
}

remove_outputs() {
    rm -rf "${DIR:?}"/{out,spent.*}
    sync -f "$DIR"
    sleep "${SETTLE:-0}"
}

# The scan is of a disk with 4 MiB of readahead, if this user may set that.
set_readahead() {
    local file
    file=/sys/dev/block/$(stat -c %Hd:%Ld "$DIR")/bdi/read_ahead_kb
    [[ -w $file ]] || return 0
    : "${USUAL_READAHEAD:=$(<"$file")}"
    if [[ ${1:-} == scan ]]; then echo 4096; else echo "$USUAL_READAHEAD"; fi >"$file"
}
