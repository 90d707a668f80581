# shellcheck shell=bash
# Sourced by each test script: a scratch directory, a way to run under the library, and TAP.

set -u -o pipefail
export LC_ALL=C
# Where this is not bash, the scripts that build the project again take a quarter less time.
export CONFIG_SHELL=/bin/sh
unset "${!RWSCHED_@}"

: "${BUILD_DIR:?run the tests with make check}" "${SOURCE_DIR:?}"
LIBRARY=$BUILD_DIR/.libs/librwsched.so
PATH=$BUILD_DIR:$PATH:/usr/sbin:$BUILD_DIR/unpacked/usr/bin:$BUILD_DIR/unpacked/usr/sbin

# O_DIRECT and the page-cache tests need a real disk, which /tmp often is not.
SCRATCH=$(mktemp -d "${TEST_DIR:-/var/tmp}/rwsched-test.XXXXXX") || exit 99
cd "$SCRATCH" || exit 99

checks=0

clean_up() { :; }

finish() {
    clean_up
    rm -rf "$SCRATCH" /dev/shm/{,.}rwsched.test-$$-*
    if ((checks > 0)); then echo "1..$checks"; fi
}
trap finish EXIT

# Rules that keep the default class's requests split while another test floods the disk.
# shellcheck disable=SC2034 # the scripts use it
OUTRANKED="match fd=999 class=foreground; class default yield=no writeback=kernel"

# A check may set this to a command that `under` then starts its programs with.
PREFIX=()

# under [VARIABLE=VALUE...] COMMAND...
under() {
    timeout -k 5 120 "${PREFIX[@]}" env LD_PRELOAD="$LIBRARY" "$@"
}

rwsched() {
    timeout -k 5 120 "$BUILD_DIR/rwsched" "$@"
}

# A name for this check's own domain, which is removed when the script ends.
new_domain() {
    echo "test-$$-$checks"
}

# check DESCRIPTION COMMAND...: passes if the command does; shows its output if not.
# ONLY=PATTERN leaves out the checks whose descriptions do not match. SHOW_TIMES=1 says how long each took.
check() {
    local description=$1
    shift
    [[ $description =~ ${ONLY:-.} ]] || return 0
    checks=$((checks + 1))
    local began=$SECONDS
    if ("$@") >"$SCRATCH/check.log" 2>&1; then
        echo "ok $checks - $description${SHOW_TIMES:+ ($((SECONDS - began)) s)}"
    else
        echo "not ok $checks - $description"
        sed 's/^/# /' "$SCRATCH/check.log"
    fi
}

# skip DESCRIPTION REASON
skip() {
    checks=$((checks + 1))
    echo "ok $checks - $1 # SKIP $2"
}

# These end the check when they fail.
fail() {
    echo "$*"
    exit 1
}

same() {
    [[ $1 == "$2" ]] || fail "got '$1', expected '$2'"
}

contains() {
    [[ $1 == *"$2"* ]] || fail "'$2' is not in '$1'"
}

# between VALUE LEAST MOST
between() {
    awk -v value="$1" -v least="$2" -v most="$3" \
        'BEGIN { exit !(value != "" && value + 0 >= least + 0 && value + 0 <= most + 0) }' ||
        fail "$1 is outside $2 to $3"
}

# fails_with STATUS TEXT COMMAND...
fails_with() {
    local output status=0
    output=$("${@:3}" 2>&1) || status=$?
    contains "$output" "$2"
    same "$status" "$1"
}

# eventually COMMAND...: tries for PATIENCE seconds, or ten.
eventually() {
    local try
    for ((try = 0; try < 20 * ${PATIENCE:-10}; try++)); do
        if ("$@") >/dev/null 2>&1; then return; fi
        sleep 0.05
    done
    "$@" || fail "still not so: $*"
}

# Runs a command that must succeed, and sets `seconds`.
timed() {
    local began=$EPOCHREALTIME
    "$@" || fail "status $? from: $*"
    # shellcheck disable=SC2034 # the caller reads it
    seconds=$(awk -v from="$began" -v to="$EPOCHREALTIME" 'BEGIN { print to - from }')
}

# total FILE FILTER: a sum over all classes in all lines of a statistics file.
total() {
    jq -s "[.[].classes[] | $2] | add // 0" "$1"
}

# random_file NAME MEBIBYTES
random_file() {
    dd if=/dev/urandom of="$1" bs=1M count="$2" iflag=fullblock conv=fsync status=none
}

# Installs the build under the scratch directory, in INSTALLED.
install_copy() {
    # shellcheck disable=SC2034 # the scripts use it
    INSTALLED=$SCRATCH/installed/usr/local
    make -s -C "$BUILD_DIR" install DESTDIR="$SCRATCH/installed" prefix=/usr/local exec_prefix=/usr/local \
        bindir=/usr/local/bin libdir=/usr/local/lib datarootdir=/usr/local/share >install.log 2>&1 ||
        { cat install.log && exit 99; }
}

# build_variant CONFIGURE-ARGUMENT... -- MAKE-ARGUMENT...: in the directory "variant".
build_variant() {
    local arguments=()
    while [[ $1 != -- ]]; do
        arguments+=("$1")
        shift
    done
    rm -rf variant && mkdir variant
    (cd variant && "$SOURCE_DIR/configure" --quiet --disable-dependency-tracking --enable-assertions "${arguments[@]}" &&
        MAKEFLAGS='' make -s -j "$(nproc)" V=0 "${@:2}") >build.log 2>&1 || fail "$(tail -n 40 build.log)"
}

# A prefix that runs a command as a user who is not root.
UNPRIVILEGED=()
# shellcheck disable=SC2034 # the scripts use it
if ((EUID == 0)); then UNPRIVILEGED=(setpriv --reuid=65534 --regid=65534 --clear-groups); fi

# give_away DIRECTORY: to that user.
give_away() {
    if ((EUID == 0)); then chmod a+x "$SCRATCH" && chown -R 65534:65534 "$1"; fi
}

# A prefix that runs a command as root, with mounts that nobody else sees.
UNSHARE=(unshare --mount)
if ((EUID != 0)); then UNSHARE+=(--map-root-user); fi

# need_root WHAT: skips the rest of the script unless this is the machine's own root.
need_root() {
    ((EUID != 0)) || [[ $(xargs </proc/self/uid_map) != "0 0 "* ]] || return 0
    skip "${0##*/}" "$1 need root"
    exit 0
}

# move_to_steady_disk [UNSHARE-OPTION...]
# Starts the script again in a directory on a DISK of bench/steady-disk, or `cloud`; or skips it.
# shellcheck disable=SC2120 # most scripts need no option
move_to_steady_disk() {
    need_root "loop devices"
    if [[ -z ${IS_ON_STEADY_DISK:-} ]]; then
        [[ -w /dev/fuse ]] || { skip "${0##*/}" "the kernel has no FUSE" && exit 0; }
        cd / && rmdir "$SCRATCH"
        IS_ON_STEADY_DISK=1 SIZE_MIB=${SIZE_MIB:-1024} exec unshare --mount "$@" \
            "$SOURCE_DIR/bench/steady-disk/with" "${DISK:-cloud}" "$SOURCE_DIR/test/scripts/${0##*/}"
    fi
    cd "$DIR" || exit 99
}

# isolate [UNSHARE-OPTION...]: starts the script again as root, with mounts that nobody else sees; or
# skips it.
# shellcheck disable=SC2120 # most scripts need no option
isolate() {
    [[ -z ${IS_ISOLATED:-} ]] || return 0
    if "${UNSHARE[@]}" mount -t tmpfs none "$SCRATCH" 2>/dev/null; then
        cd / && rmdir "$SCRATCH"
        IS_ISOLATED=1 exec "${UNSHARE[@]}" "$@" "$SOURCE_DIR/test/scripts/${0##*/}"
    fi
    skip "${0##*/}" "a mount namespace needs root, or user namespaces"
    exit 0
}

# random_calls_agree SEED VARIABLE=VALUE...: in the current directory, under rules that must hold
# and split some of them.
random_calls_agree() {
    local program=("$BUILD_DIR/test/programs/random_calls" "$1" 200)
    timeout 120 "${program[@]}" >expected || fail "status $? without the library"
    rm -f stats
    under RWSCHED_STRICT=1 RWSCHED_STATS=stats "${@:2}" "${program[@]}" >actual || fail "status $?"
    cmp -s expected actual || fail "$(diff -U5 expected actual | head -n 24)"
    between "$(total stats '.read.queue_us.total + .write.queue_us.total')" 1000 1e15
    between "$(total stats '.write.parts - .write.ops')" 1 1e9
    between "$(total stats .aio.ops)" 100 1e9
}
