#!/usr/bin/env bash
# rwsched top, in a tmux server of our own.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

domain=$(new_domain)

terminal() {
    LC_ALL=C.UTF-8 tmux -S "$SCRATCH/socket" -f /dev/null "$@"
}

clean_up() {
    terminal kill-server 2>/dev/null
    kill "$reader" 2>/dev/null
}

shows() {
    terminal capture-pane -p | tee screen | grep -Eq -- "$1" || { cat screen && false; }
}

lacks() {
    ! shows "$1"
}

resize() {
    terminal resize-window -x "$1" -y "$2"
}

shows_live_rates() {
    eventually shows '^backup/nightly +[0-9.]+ KiB +0 B .* job rbps=512K'
    shows 'class +read/s +write/s +held p99 +disk p99 +calls/s +waiting +device +settings'
    shows 'ésc\\x1b\[7m'
}

shows_outsiders() {
    timeout 20 sh -c 'while dd if=data of=/dev/null bs=1M iflag=direct status=none; do sleep 0.1; done' &
    trap 'kill $!; wait' EXIT
    eventually shows '^\(outside\) +[0-9.]+ [MG]iB'
}

follows_a_change() {
    rwsched set "$domain" backup/nightly shares=33
    eventually shows 'shares=33'
}

shows_a_target_and_the_p99() {
    rwsched set "$domain" backup p99=20s
    eventually shows '^backup/nightly .* p99 [0-9.]+ [mu]s of 20.0 s'
}

drops_columns_when_narrow() {
    resize 34 10
    eventually lacks 'held p99'
    shows '^class +read/s +write/s$'
    shows '^backup/nigh +[0-9.]+ KiB +0 B$'
}

survives_a_tiny_window_and_grows_back() {
    resize 2 1
    sleep 0.3
    resize 120 3
    eventually shows 'settings'
    lacks 'ésc'
    terminal send-keys Down
    eventually shows 'ésc'
}

quits() {
    terminal send-keys q
    eventually test -s status
    same "$(<status)" 0
}

random_file data 32
"$BUILD_DIR/rwsched" run --domain "$domain" --class backup/nightly --rbps 512K -- \
    dd if=data of=/dev/null bs=16k iflag=direct status=none &
reader=$!
eventually rwsched stat "$domain"
rwsched run --domain "$domain" --class $'\xc3\xa9sc\e[7m' --rbps 1G -- head -c 1 data >/dev/null
terminal new-session -d -x 120 -y 20 "rwsched top $domain; echo \$? >status"

check "live rates" shows_live_rates
check "traffic from outside" shows_outsiders
check "a change of settings" follows_a_change
check "a p99 target" shows_a_target_and_the_p99
check "a narrow window" drops_columns_when_narrow
check "a tiny window" survives_a_tiny_window_and_grows_back
check "q" quits
