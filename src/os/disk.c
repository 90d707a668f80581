#include "os/disk.h"

#include "os/text.h"

#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#define SYS_BTRFS "/sys/fs/btrfs/"

enum {
    MAX_MAJOR = (1 << 12) - 1,
    MAX_MINOR = (1 << 20) - 1,
    MOST_DIGITS = 19,
    /* Encryption on a logical volume on a thin pool on an array on partitions is six deep. */
    MAX_STACKING = 10,
    UUID_LENGTH = 36,
    PATH_SIZE = 128,
};

bool disk_parse_number(const char *text, dev_t *device)
{
    const size_t first = strspn(text, DIGITS);
    const size_t second = text[first] == ':' ? strspn(text + first + 1, DIGITS) : 0;

    if (first == 0 || second == 0 || first + second > MOST_DIGITS ||
        text[first + 1 + second] != '\0' || text_read_number(text) > MAX_MAJOR ||
        text_read_number(text + first + 1) > MAX_MINOR)
        return false;
    *device =
        makedev((unsigned)text_read_number(text), (unsigned)text_read_number(text + first + 1));
    return true;
}

bool disk_read_number(const char *path, dev_t *device)
{
    char value[24];

    os_read_system_file(path, value, sizeof value);
    value[strcspn(value, "\n")] = '\0';
    return disk_parse_number(value, device);
}

/* Some containers cover /sys/dev/block, and leave /sys/class/block, where devices go by name. */
static _Atomic bool goes_by_name;
static THREAD_LOCAL struct {
    dev_t device;
    char name[32];
} named[4];

/* Returns "" if it has none. */
static const char *name_of(dev_t device)
{
    const size_t place = (major(device) + minor(device)) % ARRAY_LENGTH(named);
    char path[PATH_SIZE];
    dev_t number;

    if (named[place].device == device && named[place].name[0] != '\0')
        return named[place].name;
    named[place].device = device;
    named[place].name[0] = '\0';

    struct listing all = os_list("/sys/class/block");

    for (const char *name; (name = os_next_name(&all)) != NULL;) {
        if (named[place].name[0] == '\0' &&
            disk_read_number(TEXT_JOIN(path, "/sys/class/block/", name, "/dev").data, &number) &&
            number == device)
            TEXT_JOIN(named[place].name, name);
    }
    return named[place].name;
}

/* The device's folder, followed by three strings. */
static const char *sys_path(char path[PATH_SIZE], dev_t device, const char *folder,
                            const char *name, const char *attribute)
{
    const char *const own = goes_by_name ? name_of(device) : "";

    return text_join(path, PATH_SIZE, own[0] != '\0' ? "/sys/class/block/" : "/sys/dev/block/",
                     own[0] != '\0' ? own : figure_of_device(device).text, folder, name, attribute,
                     NULL)
        .data;
}

static bool has_numbers(void)
{
    struct listing all = os_list("/sys/dev/block");
    const bool has_any = os_next_name(&all) != NULL;

    os_close(all.fd);
    return has_any;
}

static bool is_known(dev_t device)
{
    char path[PATH_SIZE];

    if (os_can_access(sys_path(path, device, "", "", ""), F_OK))
        return true;
    if (goes_by_name || major(device) == 0 || has_numbers() || name_of(device)[0] == '\0')
        return false;
    goes_by_name = true;
    return true;
}

bool disk_read_attribute(dev_t device, const char *name, char *value, size_t size)
{
    char path[PATH_SIZE];

    return os_read_system_file(sys_path(path, device, name, "", ""), value, size) > 0 ||
           (!goes_by_name && is_known(device) && goes_by_name &&
            os_read_system_file(sys_path(path, device, name, "", ""), value, size) > 0);
}

bool disk_loop_file(dev_t device, char *path, size_t size)
{
    if (!disk_read_attribute(device, "/loop/backing_file", path, size) ||
        path[strlen(path) - 1] != '\n')
        return false;
    path[strlen(path) - 1] = '\0';
    return true;
}

/* A walk over the entries of one folder of a device's that are block devices themselves. */
struct walk {
    dev_t device;
    const char *folder;
    struct listing listing;
};

static struct walk walk_over(dev_t device, const char *folder)
{
    char path[PATH_SIZE];

    return (struct walk){device, folder, os_list(sys_path(path, device, folder, "", ""))};
}

static bool walk_on(struct walk *walk, dev_t *device)
{
    char path[PATH_SIZE];

    /* A device's own folder also has links to its driver's, which may have a number of another
     * kind. */
    for (const char *name; (name = os_next_name(&walk->listing)) != NULL;) {
        if ((walk->folder[1] != '\0' ||
             os_can_access(sys_path(path, walk->device, "/", name, "/partition"), F_OK)) &&
            disk_read_number(sys_path(path, walk->device, walk->folder, name, "/dev"), device))
            return true;
    }
    return false;
}

void disk_set_add(struct disk_set *set, dev_t device)
{
    size_t place = 0;

    while (place < set->count && set->devices[place] != device)
        place++;
    if (place == set->count && place < MAX_DISK_SET)
        set->devices[set->count++] = device;
}

/* NOLINTBEGIN(misc-no-recursion): devices stack, to a bounded depth */
/* Returns the device's disk. `leaves` may be NULL. */
static dev_t descend(dev_t device, size_t depth, struct disk_set *leaves)
{
    char path[PATH_SIZE];
    dev_t common = 0;

    if (os_can_access(sys_path(path, device, "/partition", "", ""), F_OK))
        disk_read_number(sys_path(path, device, "/../dev", "", ""), &device);

    struct walk members = walk_over(device, "/slaves/");

    for (dev_t member; walk_on(&members, &member);) {
        const dev_t disk = depth < MAX_STACKING ? descend(member, depth + 1, leaves) : device;

        common = common == 0 || common == disk ? disk : device;
    }
    if (common == 0 && leaves != NULL)
        disk_set_add(leaves, device);
    return common != 0 ? common : device;
}

static void ascend(dev_t device, size_t depth, void (*visit)(dev_t, void *), void *argument)
{
    static const char *const folders[] = {"/", "/holders/"};

    visit(device, argument);
    for (size_t i = 0; i < ARRAY_LENGTH(folders) && depth + 1 < MAX_STACKING; i++) {
        struct walk above = walk_over(device, folders[i]);

        for (dev_t next; walk_on(&above, &next);)
            ascend(next, depth + 1, visit, argument);
    }
}
/* NOLINTEND(misc-no-recursion) */

void disk_add_leaves(struct disk_set *set, dev_t device)
{
    descend(device, 0, set);
}

bool disk_beneath(dev_t device, dev_t *disk)
{
    const bool is_there = is_known(device);

    *disk = is_there ? descend(device, 0, NULL) : device;
    return is_there;
}

void disk_for_each_above(dev_t device, void (*visit)(dev_t device, void *argument), void *argument)
{
    ascend(device, 0, visit, argument);
}

bool disk_is_absent(dev_t device, bool or_empty)
{
    char size[4];

    if (!is_known(device))
        return os_can_access("/sys/dev/block", F_OK);
    return or_empty && disk_read_attribute(device, "/size", size, sizeof size) &&
           strcmp(size, "0\n") == 0;
}

/* The kernel folds the UUID's first and third 32 bits into it. */
static bool id_from_uuid(const char *uuid, uint32_t *id)
{
    if (strlen(uuid) != UUID_LENGTH)
        return false;
    /* As 8-4-4-4-12 digits, the third begin with the fourth group. */
    *id = (uint32_t)(strtoul(uuid, NULL, 16) ^ strtoul(uuid + 19, NULL, 16) << 16 ^
                     strtoul(uuid + 24, NULL, 16) >> 32);
    return true;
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
