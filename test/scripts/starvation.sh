#!/usr/bin/env bash
# Each request of the library's for memory or a thread is failed in turn, and the program must still
# get right results.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

ln -s . link
iconv -t UTF-16 >rules <<END
device . max_request=64K
class slow/data wbps=50M burst=0
match path=$PWD/link/*/data op=write class=slow/data
END

# starved FROM TO none|make|join: runs in a directory and a domain of its own.
starved() {
    local domain=
    mkdir "$checks-$1-$2" && cd "$_" || exit 1
    echo '#!/bin/sh' >reload
    if [[ $3 != none ]]; then
        domain=$(new_domain)-$1-$2
        echo "'$BUILD_DIR/rwsched' reload $domain ../rules; true" >>reload
    fi
    chmod +x reload
    if [[ $3 == join ]]; then rwsched run --domain "$domain" --group "$(id -gn)" -c ../rules -- true; fi
    under LD_PRELOAD="$BUILD_DIR/test/programs/.libs/starve.so $LIBRARY" STARVE_FROM="$1" STARVE_TO="$2" \
        RWSCHED_CONFIG=../rules RWSCHED_DOMAIN="$domain" RWSCHED_GROUP="$(id -gn)" RWSCHED_STATS=stats \
        "$BUILD_DIR/test/programs/errand" high "$PWD/reload" idle fork 2>messages ||
        fail "status $? when failing $1 ($(sed -n "$1p" requests)) to $2: $(<messages)"
    rm -f data "/dev/shm/rwsched.$domain"
}

survives() {
    local count first runs=() run
    (starved 0 0 "$1") || exit 1
    between "$(total "$checks-0-0/stats" .write.queue_us.total)" 1000 1e12
    contains "$(sort -u "$checks-0-0/requests" | xargs)" "mmap pthread_create"
    between "$(grep -c pthread_create "$checks-0-0/requests")" 3 1e9
    first=$(grep -nm 1 mmap "$checks-0-0/requests" | cut -d : -f 1)
    (starved "$first" "$first" "$1") || exit 1
    contains "$(<"$checks-$first-$first/messages")" "memory"
    rm -r "$checks-$first-$first"
    count=$(wc -l <"$checks-0-0/requests")
    for ((first = 1; first <= count; first++)); do
        starved $first $first "$1" &
        runs+=($!)
        starved $first 1000000 "$1" &
        runs+=($!)
        if ((${#runs[@]} == 32 || first == count)); then
            for run in "${runs[@]}"; do wait "$run" || exit 1; done
            runs=()
        fi
    done
}

check "a process on its own" survives none
check "a process that makes a domain" survives make
check "a process that joins one" survives join
