#!/usr/bin/env bash
# What an operator is told: by top, by check, and of I/O that others do for a job.
# shellcheck disable=SC2016 # inner shells expand what is in single quotes
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

move_to_steady_disk
random_file data 32

evict() {
    vmtouch -qe data
}

flood() {
    timeout 30 fio --thread --name=flood --filename=data --rw=read --bs=1M --direct=1 --time_based --runtime=30 \
        --output=/dev/null  &
    trap 'kill $!; wait' EXIT
    sleep 0.7
}

top_names_the_flood() {
    local pid
    flood
    pid=$(pgrep -P $!)
    rwsched top --json >json
    same "$(jq -r .hold json)" "rwsched nice -p $pid"
    between "$(jq '.processes[0].read_bps / 1048576' json)" 60 140
    between "$(jq '.processes[0].disk as $name | .disks[] | select(.name == $name).latency_us' json)" 4000 40000
    rwsched nice -p "$pid" || exit 1
    rwsched top --batch >text
    grep -Eq "^$pid .* yes +fio" text || fail "$(<text)"
    ! grep -q "nice -p $pid" text
}

top_needs_no_root() {
    mkdir -p user && cp "$BUILD_DIR/rwsched" user && chmod -R a+rX user
    flood
    "${UNPRIVILEGED[@]}" user/rwsched top --json >json
    between "$(jq '.unattributed.read_bps / 1048576' json)" 60 1e4
    between "$(jq .unattributed.hidden_processes json)" 2 1e9
}

top_shows_text_as_text() {
    (exec -a $'\e[7m"' dd if=data of=/dev/null bs=4k iflag=direct status=none) &
    trap 'kill $!' EXIT
    contains "$(rwsched top)" '\x1b[7m"'
    contains "$(rwsched top --json | jq -r '.processes[].command')" $'\e[7m"'
}

top_does_not_blame_init() {
    unshare --pid --fork --mount-proc sh -c '"$0" top --json & sleep 0.3
        dd if=data of=/dev/null bs=1M count=16 iflag=direct status=none; wait' "$BUILD_DIR/rwsched" 2>&1 | cat >json
    same "$(jq -c '[.processes[0].pid, .hold]' json)" "[1,null]"
}

a_long_copy_is_counted_as_it_goes() {
    "$BUILD_DIR/rwsched" nice --domain "$(new_domain)" --wbps 4M -- cp data copy &
    trap 'kill $!; wait' EXIT
    PATIENCE=4 eventually eval 'between "$(rwsched stat --format json "$(new_domain)" | total /dev/stdin .write.bytes)" 1e6 30e6'
}

check_and_explain_agree_with_a_job() {
    switch=/sys/dev/block/$(stat -c %Hd:%Ld .)/queue/iostats
    fails_with 0 "counters   yes" rwsched check .
    contains "$(rwsched explain -r 'class default yield=yes' data)" "yields  to all others"
    trap 'echo 1 >"$switch"' EXIT
    echo 0 >"$switch"
    fails_with 1 "queue/iostats is 0" rwsched check .
    contains "$(rwsched explain -r 'class default yield=yes' data)" "cannot  yield"
    fails_with 0 "queue/iostats is 0" rwsched nice -- cp data copy
    echo 1 >"$switch"
    trap - EXIT
}

the_trial_shows_the_gain() {
    mkdir -p empty
    rwsched check --trial empty >figures 2>said || fail "$(<said)"
    contains "$(<said)" "floods this disk"
    same "$(ls -A empty)" ""
    between "$(awk '/^commit/ { ms[n++] = $(NF - 1) * ($NF == "s" ? 1000 : $NF == "us" ? 0.001 : 1) } END { print ms[1] / ms[2] }' figures)" 4 1e9
}

an_interrupted_trial_leaves_nothing() {
    mkdir -p empty
    "$BUILD_DIR/rwsched" check --trial empty &
    eventually eval 'test -s empty/*'
    kill $!
    wait $!
    same "$? $(ls -A empty)" "1 "
}

yields_only_until_its_time() {
    "$BUILD_DIR/rwsched" nice --until 2s --wbps 50M --domain "$(new_domain)" -- sh -c 'cat data; sleep 2.2; cat hot' >/dev/null &
    eventually eval 'rwsched stat "$(new_domain)" | grep "^job .* yield=yes"'
    eventually eval 'rwsched stat "$(new_domain)" | grep "^job .* wbps=50M$"'
    wait $!
    same "$(fincore -bno RES data hot | xargs)" "0 $((8 << 20))"
}

# names TEXT COMMAND
names() {
    evict
    timeout 60 bash -c "$2" 2>said >/dev/null || fail "status $?: $(<said)"
    if [[ -n $1 ]]; then contains "$(<said)" "$1"; else same "$(<said)" ""; fi
}

# names_a_server FAMILY ADDRESS
names_a_server() {
    local connect="import socket, time; s = socket.socket(socket.$1)"
    evict && rm -f socket address
    timeout 20 python3 -c "$connect; s.bind($2); s.listen(); print(repr(s.getsockname()), file=open('address', 'w'), flush=True)
c = s.accept()[0]; time.sleep(0.8); open('data', 'rb').read(); c.recv(1)" &
    eventually test -s address
    fails_with 0 "'rwsched nice -p $(pgrep -P $!)' holds it" rwsched nice -- python3 -c "$connect; s.connect($(<address)); time.sleep(2.5)"
}

# names_an_ioctl TEXT COMMAND...
names_an_ioctl() {
    truncate -s 128M image && mkfs.btrfs -qf image && mkdir -p btrfs && mount -o loop image btrfs || exit 1
    trap 'umount btrfs; rm image' EXIT
    head -c 1M data >btrfs/file
    fails_with 0 "$1" rwsched nice -- "${@:2}"
}

# A loop device's writes end in the page cache of its file.
yields_below_a_loop_device() {
    local before counters
    counters=/sys/dev/block/$(stat -c %Hd:%Ld .)/stat
    truncate -s 128M image && mkfs.ext4 -q image && mkdir -p upper && mount -o loop image upper || exit 1
    trap 'umount upper; rm image' EXIT
    sync -f upper . && before=$(awk '{ print $7 }' "$counters")
    same "$(rwsched nice -- cp data upper 2>&1)" ""
    between "$(awk -v before="$before" '{ print ($7 - before) / 2048 }' "$counters")" 24 64
    contains "$(rwsched check upper)" "($(stat -c %Hd:%Ld .))"
}

sees_each_disk_of_a_btrfs() {
    truncate -s 256M /dev/shm/test-$$-{1,2} && one=$(losetup -f --show /dev/shm/test-$$-1) &&
        other=$(losetup -f --show /dev/shm/test-$$-2) && rm /dev/shm/test-$$-{1,2} || exit 1
    trap 'umount btrfs; losetup -d "$one" "$other"' EXIT
    mkfs.btrfs -qf "$one" "$other" && mkdir -p btrfs && mount -o "device=$other" "$one" btrfs || exit 1
    contains "$(rwsched check btrfs)" "${one#/dev/} ("
    contains "$(rwsched check btrfs)" "${other#/dev/} ("
}

works_where_sys_dev_is_hidden() {
    same "$(unshare --mount sh -c 'mount -t tmpfs none /sys/dev/block && rwsched nice -- cp data copy &&
        rwsched check . | grep ^counters' 2>&1)" "counters   yes: a job can yield to others there"
}

check "below a loop device" yields_below_a_loop_device
check "each disk of a btrfs" sees_each_disk_of_a_btrfs
check "where /sys/dev/block is hidden" works_where_sys_dev_is_hidden
check "top names the flood" top_names_the_flood
check "top needs no root" top_needs_no_root
check "top shows text as text" top_shows_text_as_text
check "top does not offer to hold init for a service that has ended" top_does_not_blame_init
check "a long copy is counted as it goes" a_long_copy_is_counted_as_it_goes
check "check and explain agree with a job" check_and_explain_agree_with_a_job
check "check, in memory" fails_with 1 "only a limit holds" rwsched check /dev/shm
check "the trial" the_trial_shows_the_gain
check "an interrupted trial" an_interrupted_trial_leaves_nothing
random_file hot 8 && vmtouch -qe hot data
check "--until" yields_only_until_its_time
check "--until, with no time" fails_with 125 "'dawn' is no time" rwsched nice --until dawn true
check "--until, too late" fails_with 125 "has passed" rwsched nice --until '2001-01-01 06:00' true
check "a later stage" names "down a pipe to tee" 'rwsched run --wbps 2M -- cat data | cat | tee copy'
check "a later stage that writes no file" names "" 'rwsched nice -- cat data | wc -c'
check "a log" names "" 'rwsched nice -- sh -c "cat data >/dev/null; echo over" | tee log'
check "an earlier stage" names "an earlier stage" '(sleep 0.1; exec tail -c +1 --pid=$$ -f data) | rwsched nice -- sh -c "head -c 32M; sleep 1"'
check "a server on a Unix socket" names_a_server AF_UNIX "'socket'"
check "a server on TCP" names_a_server AF_INET "('127.0.0.1', 0)"
check "a scrub" names_an_ioctl scrub_speed_max btrfs scrub start -B btrfs
check "a defragmentation" names_an_ioctl defragmentation btrfs filesystem defragment btrfs/file
