/* Noticing that a domain has vanished.
 *
 * systemd's RemoveIPC deletes what a user other than root has in /dev/shm when that user logs out,
 * or the unit stops. The next member would make the domain afresh, with whatever rules it happens
 * to have. So such a domain leaves a marker in /tmp, until `rwsched remove` or a reboot. */
#include "job/membership.h"
#include "os/filter_probe.h"
#include "os/log.h"
#include "os/system.h"

#include <sys/statfs.h>

#define CHANGED_RULES UINT64_C(1)

enum {
    PATH_SIZE = 64,
};

/* The name holds the boot and the tmpfs too, since a domain ends with either. Returns false if the
 * domain's directory is gone. */
static bool marker_path(const char *path, char buffer[PATH_SIZE])
{
    char boot[48];
    struct text text = TEXT_OF_SIZE(PATH_MAX);
    struct stat status = {0};
    struct statfs file_system = {0};

    text_add_bytes(&text, path, (size_t)(strrchr(path, '/') + 1 - path));
    os_read_system_file("/proc/sys/kernel/random/boot_id", boot, sizeof boot);

    const bool is_there = os_stat(text.data, &status) == 0 &&
                          os_syscall(SYS_statfs, (long)text.data, (long)&file_system) == 0;
    const uint64_t hash =
        text_hash(text_hash(status.st_dev + (uint32_t)file_system.f_fsid.__val[0], boot), path);

    text_join(buffer, PATH_SIZE, "/tmp/.rwsched-", figure_of_number(hash).text, NULL);
    return is_there;
}

/* 0 for rules that say nothing. */
static uint64_t hash_rules(const struct rules *rules)
{
    uint64_t hash = rules_hash_settings(rules);
    for (const struct match_rule *match = rules->matches;
         match < rules->matches + rules->match_count; match++) {
        for (size_t i = 0; i < match->condition_count; i++)
            hash += match->conditions[i].text_hash + match->conditions[i].kind;
        hash = text_hash(hash, match->class_name);
    }
    return hash;
}

static void write_marker(const char *marker, uint64_t hash, uid_t owner)
{
    const struct figure figure = figure_of_number(hash);

    os_replace_file(marker, figure.text, strlen(figure.text), owner);
}

void marker_note_creation(const char *name, const char *path, const struct rules *rules)
{
    const uint64_t hash = hash_rules(rules);
    char marker[PATH_SIZE];
    char found[24] = "";

    if (!marker_path(path, marker))
        return;
    if (os_read_file(marker, found, sizeof found - 1) > 0 && text_read_number(found) != hash)
        log_line(LOG_WARN,
                 "domain '%.200s' was deleted, perhaps by systemd's RemoveIPC, and is made again "
                 "with other rules; use 'rwsched reload' to put them back, and see librwsched(7)",
                 name);
    if (hash != 0 && os_user() != 0)
        write_marker(marker, hash, (uid_t)-1);
    else
        os_syscall(SYS_unlinkat, AT_FDCWD, (long)marker, 0);
}

void marker_note_change(const char *path)
{
    char marker[PATH_SIZE];
    struct stat domain;

    /* The domain's owner must be able to remove it. */
    if (os_stat(path, &domain) == 0 && domain.st_uid != 0 && marker_path(path, marker))
        write_marker(marker, CHANGED_RULES,
                     os_user() == 0 && filter_allows_rare(RARE_CHOWN) ? domain.st_uid : (uid_t)-1);
}

void marker_remove(const char *path)
{
    char marker[PATH_SIZE];

    if (marker_path(path, marker))
        os_syscall(SYS_unlinkat, AT_FDCWD, (long)marker, 0);
}
