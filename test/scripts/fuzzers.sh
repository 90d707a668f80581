#!/usr/bin/env bash
# Builds the libFuzzer targets with clang, ASan and UBSan, and runs each from a fixed seed.
# SOAK=SECONDS runs each for that long instead.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

builds() {
    build_variant CC=clang \
        CFLAGS="-O1 -g -fsanitize=address,undefined,fuzzer-no-link -fno-sanitize-recover=all" -- fuzzers
}

# survives TARGET RUNS LEAST-COVERAGE
survives() {
    local length=(-runs="$2")
    if [[ -n ${SOAK:-} ]]; then length=(-max_total_time="$SOAK"); fi
    timeout $((300 + ${SOAK:-0})) "variant/test/fuzz/$1" -seed="${SEED:-1}" "${length[@]}" -max_len=4096 \
        -timeout=20 -artifact_prefix="$BUILD_DIR/fuzz-$1-" "$1" >log 2>&1 || fail "$(tail -n 60 log)"
    between "$(sed -n 's/.*DONE *cov: \([0-9]*\).*/\1/p' log)" "$3" 1e9
}

mkdir rules yaml region
cp "$SOURCE_DIR"/man/examples/*.rules "$SOURCE_DIR/test/host/host.rules" rules
iconv -t UTF-16 <rules/postgresql.rules >rules/utf-16
cat >rules/keys <<'END'
device 8:0,/ read_iops=1k write_iops=1k read_bandwidth=1G write_bandwidth=1.5GB/s duplex=yes groups=numa
device 8:0,/ rate_factor=0.5 latency_goal=1ms release=time max_inflight=4 max_request=max
class a 8:16 rbps=1M; class a device=/ iops=9; class a cached=charge writeback=kernel burst=1s
match env=A=[!a-z]\?* fd=3 class=a; option aio=bypass
END
cat >yaml/disks <<'END'
disks:
  - &first {mountpoints: [/a, /b], read_iops: 95k, read_bandwidth: 545MiB, write_iops: 85000, write_bandwidth: 1G}
  - mountpoint: "/c"
    duplex: true
    rate_factor: 0.9
    read_iops: 1
    read_bandwidth: 1M
    write_iops: 1
    write_bandwidth: 1M
    other: *first
END
for seed in {1..16}; do python3 -c "import random, sys; random.seed($seed); sys.stdout.buffer.write(random.randbytes(1024))" >"region/$seed"; done

check "the targets build" builds
check "the rules parser" survives rules 20000 500
check "the YAML import" survives yaml 20000 100
check "the shared region" survives region 4000 500
