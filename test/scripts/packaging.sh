#!/usr/bin/env bash
# From a git clone and from the tarball to a library that serves a user who is not root.
# /usr/local and the loader's cache are this script's own.
# shellcheck source=test/scripts/lib.sh
. "$SOURCE_DIR/test/scripts/lib.sh"

if ((EUID != 0)); then
    skip packaging "changing to another user needs root"
    exit 0
fi
isolate --pid --fork --mount-proc

clean_up() {
    umount --quiet --lazy /etc
}

PATH=$SCRATCH/bin:/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin
MAKEFLAGS=-j$(nproc)
export MAKEFLAGS
unset BUILD_DIR CC MAKELEVEL MFLAGS
mkdir bin etc work user
mount -t tmpfs -o mode=755 none /usr/local &&
    mount -t overlay -o lowerdir=/etc,upperdir=etc,workdir=work none /etc || exit 99
ln -s "$(command -v env)" bin/sudo
random_file user/query.dat 32
random_file user/bulk.dat 32
sed 's/^size=.*/size=32M/; s/^runtime=.*/runtime=1/' "$SOURCE_DIR/bench/workloads/queued.fio" >user/job.fio
cp "$SOURCE_DIR/bench/workloads/two-classes.rules" user
give_away user

quietly() {
    "$@" >"$SCRATCH/build.log" 2>&1 || fail "status $? from $*: $(tail -n 40 "$SCRATCH/build.log")"
}

# readme_command TEXT
readme_command() {
    grep -F -- "$1" "$SOURCE_DIR/README" | grep -m 1 '^    ' || echo false
}

# main_job COMMAND...: small reads beside a flood of writes, which must be the ones to wait.
main_job() (
    cd "$SCRATCH/user" && rm -f stats || exit 1
    quietly timeout 60 "${UNPRIVILEGED[@]}" env DIR=. RWSCHED_STRICT=1 RWSCHED_STATS=stats \
        RWSCHED_CONFIG=two-classes.rules "$@" fio job.fio
    same "$(stat -c %u stats)" 65534
    between "$(total stats 'select(.name == "foreground").read.ops')" 10 1e9
    between "$(total stats 'select(.name == "background").write.queue_us.total')" 1000 1e15
)

# The README's first recipe, beside an rsync that is in no hurry.
runs_the_first_recipe() {
    timeout 60 rsync --bwlimit=1M "$SCRATCH/user/bulk.dat" "$SCRATCH/copied" &
    eventually pidof rsync
    quietly bash -e -c "$(grep -m 3 '^    rwsched' "$SOURCE_DIR/README")"
    contains "$(<"$SCRATCH/build.log")" "counters   yes"
    same "$(ps -o comm= -p "$(awk '/^TracerPid/ { print $2 }' "/proc/$(pgrep -P $!)/status")")" rwsched-tracer
    kill $!
    wait $!
    eventually eval '! pidof rsync'
}

# dependencies PACKAGE...: those and all that they depend on, as installed.
dependencies() {
    apt-cache depends --recurse --installed --important "$@" | grep '^[a-z]'
}

# The machine is a directory with only what the package declares, and a shell for dpkg.
the_package_needs_only_what_it_declares() {
    local file top
    cd clone || exit 1
    quietly bash -c "$(readme_command 'make -C build deb' | sed 's/ && sudo.*//')"
    mkdir -p ../machine/{proc,sys,dev,var/lib/dpkg,usr/{lib,lib64,bin,sbin}} && cd ../machine && ln -s usr/{lib,lib64,bin,sbin} . || exit 1
    # shellcheck disable=SC2046 # each is a word
    for file in $(dependencies $(dpkg-deb -f ../clone/build/*.deb Depends | sed 's/([^)]*)//g; s/,//g')); do
        dpkg -s "$file" >>var/lib/dpkg/status 2>/dev/null && echo >>var/lib/dpkg/status && dpkg -L "$file"
    done | grep '\.so' | xargs cp -P --parents -t . 2>/dev/null
    quietly dpkg --root=. --install ../clone/build/*.deb
    for file in usr/share/{man/man1/rwsched.1.gz,bash-completion/completions/rwsched}; do test -s "$file" || fail "no $file"; done
    for top in proc sys dev; do mount --rbind /$top $top && mount --make-rslave $top; done
    printf '#!/bin/sh\nexec chroot %s rwsched "$@"\n' "$PWD" >"$SCRATCH/bin/rwsched" && chmod +x "$SCRATCH/bin/rwsched"
    trap 'rm "$SCRATCH/bin/rwsched"; umount --lazy proc sys dev' EXIT
    runs_the_first_recipe
    fails_with 0 "dropped from the page cache" command rwsched nice --summary -- rwsched --version
    quietly dpkg --root=. --purge librwsched
    same "$(find usr -name '*rwsched*')" ""
}

serves_a_user_and_uninstalls() {
    main_job LD_PRELOAD=librwsched.so && main_job rwsched run -- || exit 1
    quietly make uninstall
    same "$(find /usr/local ! -type d)" ""
}

installs_from_a_clone() {
    quietly git -c safe.directory='*' clone "file://$SOURCE_DIR" clone
    cd clone || exit 1
    quietly bash -c "$(readme_command 'sudo make install')"
    same "$(git status --porcelain)" ""
    runs_the_first_recipe
    serves_a_user_and_uninstalls
}

# The whole suite has run already. These need every kind of file that the tests use.
passes_distcheck() {
    cd clone || exit 1
    quietly make distcheck TESTS="test/unit/run test/scripts/rules_files.sh"
    same "$(git ls-files | grep -v '^\.' | sort | comm -23 - <(tar tf librwsched-*.tar.gz | cut -d / -f 2- | sort))" ""
}

installs_from_the_tarball() {
    mkdir unpacked elsewhere
    tar xf clone/librwsched-*.tar.gz -C unpacked --strip-components=1 && cd elsewhere || exit 1
    quietly ../unpacked/configure CC=clang --enable-strict-warnings
    quietly make install DESTDIR="$SCRATCH/staged"
    same "$(find /usr/local ! -type d)" ""
    contains "$(readelf -p .comment "$SCRATCH/staged/usr/local/lib/librwsched.so")" clang
    cp -a "$SCRATCH/staged/usr/local/." /usr/local && ldconfig
    quietly man -w rwsched librwsched rwsched.rules
    serves_a_user_and_uninstalls
}

the_demo_runs() {
    cd clone || exit 1
    export TEST_DIR=$SCRATCH
    quietly bash -c "$(readme_command './bootstrap demo')"
    grep -Eq '^read p99 \(us\) +[1-9][0-9]* +[1-9][0-9]*$' ../build.log || fail "$(tail ../build.log)"
}

check "a clone, built as the README says" installs_from_a_clone
check "make distcheck" passes_distcheck
check "the tarball, with clang, DESTDIR and a separate build directory" installs_from_the_tarball
check "the README's demo" the_demo_runs
check "the package" the_package_needs_only_what_it_declares
