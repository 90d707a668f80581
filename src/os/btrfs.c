#include "os/btrfs.h"

#include "os/disk.h"
#include "os/text.h"

#include <string.h>

#define SYS_BTRFS "/sys/fs/btrfs/"

enum {
    UUID_LENGTH = 36,
    PATH_SIZE = 128,
};

/* The kernel folds the UUID's first and third 32 bits into it. */
static bool id_from_uuid(const char *uuid, uint32_t *id)
{
    static const char hex[] = "0123456789abcdef";
    uint32_t words[4] = {0};
    size_t digits = 0;

    for (size_t i = 0; strlen(uuid) == UUID_LENGTH && i < UUID_LENGTH && digits < 32; i++) {
        const char *const digit = strchr(hex, uuid[i]);

        if (digit != NULL) {
            words[digits / 8] = words[digits / 8] << 4 | (uint32_t)(digit - hex);
            digits++;
        }
    }
    *id = words[0] ^ words[2];
    return digits == 32;
}

struct listing btrfs_list(void)
{
    return os_list(SYS_BTRFS);
}

bool btrfs_next(struct listing *all, struct btrfs *btrfs)
{
    const char *uuid;
    char path[PATH_SIZE];
    dev_t disk;

    *btrfs = (struct btrfs){0};
    while ((uuid = os_next_name(all)) != NULL && !id_from_uuid(uuid, &btrfs->id)) {
    }
    if (uuid == NULL)
        return false;

    struct listing members = os_list(TEXT_JOIN(path, SYS_BTRFS, uuid, "/devices").data);

    for (const char *name; (name = os_next_name(&members)) != NULL;) {
        TEXT_JOIN(path, SYS_BTRFS, uuid, "/devices/", name, "/dev");
        if (disk_read_number(path, &disk) && disk_beneath(disk, &disk)) {
            disk_set_add(&btrfs->members, disk);
            btrfs->disk = least_given(btrfs->disk, disk);
        }
    }
    return true;
}
