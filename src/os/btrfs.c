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

struct search {
    uint32_t wanted_id; /* either this, or the next three */
    dev_t member_disk;
    void (*visit)(uint32_t id, dev_t disk, void *argument);
    void *argument;
    dev_t found;
    /* For btrfs_for_each_member. */
    void (*visit_member)(dev_t member, void *argument);
    size_t member_count;
};

struct members {
    const char *folder;
    dev_t wanted;
    dev_t lowest;
    bool has_wanted;
    struct search *visitor; /* or NULL */
};

static void add_member(const char *name, void *argument)
{
    struct members *const members = argument;
    char buffer[PATH_SIZE];
    struct text path = text_over(buffer, sizeof buffer);
    dev_t disk;

    text_add(&path, members->folder);
    text_add(&path, name);
    text_add(&path, "/dev");
    if (disk_read_number(buffer, &disk) && disk_beneath(disk, &disk)) {
        if (members->visitor != NULL) {
            members->visitor->visit_member(disk, members->visitor->argument);
            members->visitor->member_count++;
        }
        members->has_wanted |= disk == members->wanted;
        members->lowest = members->lowest == 0 || disk < members->lowest ? disk : members->lowest;
    }
}

static void examine(const char *uuid, void *argument)
{
    struct search *const search = argument;
    char buffer[PATH_SIZE];
    struct text folder = text_over(buffer, sizeof buffer);
    struct members members = {.folder = buffer, .wanted = search->member_disk};
    uint32_t id;

    if (!id_from_uuid(uuid, &id) || (search->member_disk == 0 && id != search->wanted_id))
        return;
    text_add(&folder, SYS_BTRFS);
    text_add(&folder, uuid);
    text_add(&folder, "/devices/");
    os_list_directory(buffer, add_member, &members);
    search->found = members.lowest;
    members.visitor = search;
    if (search->visit_member != NULL && members.lowest == search->member_disk)
        os_list_directory(buffer, add_member, &members);
    if (search->visit != NULL && members.has_wanted)
        search->visit(id, members.lowest, search->argument);
}

bool btrfs_disk(uint32_t id, dev_t *disk)
{
    struct search search = {.wanted_id = id};

    os_list_directory(SYS_BTRFS, examine, &search);
    *disk = search.found != 0 ? search.found : *disk;
    return search.found != 0;
}

void btrfs_for_each_on(dev_t member_disk, void (*visit)(uint32_t id, dev_t disk, void *argument),
                       void *argument)
{
    os_list_directory(
        SYS_BTRFS, examine,
        &(struct search){.member_disk = member_disk, .visit = visit, .argument = argument});
}

size_t btrfs_for_each_member(dev_t disk, void (*visit)(dev_t member, void *argument),
                             void *argument)
{
    struct search search = {.member_disk = disk, .visit_member = visit, .argument = argument};

    os_list_directory(SYS_BTRFS, examine, &search);
    return search.member_count;
}
