# shellcheck shell=bash
# Sourced after lib.sh. Starts the script again on what looks like a fresh machine, with the servers
# that bootstrap unpacked in their places, and the library in /usr/local. Nobody else sees any of it.
# No service manager runs here, so start_unit does what systemd would do with a package's unit.

need_root "services"
isolate --net --pid --fork --mount-proc

install_copy
chmod a+x "$SCRATCH"
mkdir layers state
mount -t tmpfs none layers || exit 99
clean_up() { umount --lazy "$SCRATCH/layers"; }
for top in etc usr; do
    mkdir layers/$top{,-work}
    mount -t overlay -o "lowerdir=$BUILD_DIR/unpacked/$top:/$top,upperdir=$PWD/layers/$top,workdir=$PWD/layers/$top-work" \
        none /$top || exit 99
done
mkdir -p state/{lib,log,www}/ state/lib/{mysql,nginx,postgresql} state/log/{nginx,postgresql} "$INSTALLED/etc"
mkdir -p /etc/postgresql
mount --bind "$INSTALLED" /usr/local && mount --bind state/lib /var/lib && mount --bind state/log /var/log || exit 99
for folder in /dev/shm /run /etc/postgresql; do mount -t tmpfs none $folder || exit 99; done
ip link set lo up
ldconfig -X -C /etc/ld.so.cache
for account in mysql postgres; do
    id $account >/dev/null 2>&1 || useradd --system --user-group $account
    install -d -o $account -g $account "/run/${account/mysql/mysqld}" "/var/lib/${account/postgres/postgresql}"
done
mv /run/postgres /run/postgresql
PATH=$SCRATCH/bin:/usr/local/bin:/usr/bin:/usr/sbin
unset "${!PG@}"

# unit_value UNIT KEY: from the package's unit and its drop-ins.
unit_value() {
    cat "$BUILD_DIR"/unpacked/{,usr/}"lib/systemd/system/$1.service" "/etc/systemd/system/$1.service"{,.d/*.conf} 2>/dev/null |
        sed -e ':join' -e '/\\$/ { N; s/\\\n//; b join }' | sed -n "s/^$2=-\?//p"
}

# start_unit UNIT [INSTANCE]: in the background.
start_unit() {
    local user words variables
    user=$(unit_value "$1" User)
    mapfile -t variables < <(unit_value "$1" Environment | xargs -rn 1)
    mapfile -t words < <(unit_value "$1" ExecStart | sed "s/%i/${2:-}/" | xargs -n 1 printf '%s\n')
    (cd / && exec setpriv --reuid "${user:-0}" --regid "${user:-0}" --init-groups \
        env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin "${variables[@]}" "${words[@]}") &
}

# As the package's installation does.
install_mariadb() {
    [[ -d /var/lib/mysql/mysql ]] ||
        timeout 100 mariadb-install-db --user=mysql --rpm --skip-test-db >/dev/null || fail "cannot install"
}

# Once the server answers, writes a table of about 20 MiB anew, and makes the server flush it.
load_mariadb() {
    PATIENCE=60 eventually mariadb -e 'SELECT 1'
    timeout 100 mariadb -e 'CREATE OR REPLACE DATABASE d; USE d; CREATE TABLE t (id INT PRIMARY KEY, body VARCHAR(1000));
        INSERT INTO t SELECT seq, REPEAT(MD5(seq), 30) FROM seq_1_to_20000; FLUSH TABLES t FOR EXPORT' ||
        fail "cannot load"
}

# The script is the first process of its own namespace, so this reaches only what it started.
stop_all() {
    (($$ == 1)) || exit 99
    local entry pid
    for entry in /proc/[0-9]*; do
        pid=${entry#/proc/}
        if ((pid != 1 && pid != BASHPID)); then kill -KILL "$pid" 2>/dev/null; fi
    done
    sleep 0.2
}

# bytes_of DOMAIN CLASS read|write
bytes_of() {
    rwsched stat --format json "$1" | total /dev/stdin "select(.name == \"$2\").$3.bytes"
}

drop_from_cache() {
    sync -f "$1"
    find "$1" -type f -print0 | xargs -0 -I {} dd if={} iflag=nocache count=0 status=none
}
