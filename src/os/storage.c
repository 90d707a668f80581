#include "os/storage.h"

#include "os/disk.h"

#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/sysmacros.h>

#define FUSE_MAGIC UINT32_C(0x65735546)

enum {
    /* As deep as the kernel lets overlays stack. */
    MAX_OVERLAYS = 2,
};

/* Files in name only. By value, since older kernel headers lack some of the names. */
static const uint32_t pseudo_file_systems[] = {
    0x00009fa0, /* proc */
    0x62656572, /* sysfs */
    0x0027e0eb, /* cgroup */
    0x63677270, /* cgroup2 */
    0x64626720, /* debugfs */
    0x74726163, /* tracefs */
    0x73636673, /* securityfs */
    0xf97cff8c, /* selinuxfs */
    0x43415d53, /* smackfs */
    0x5a3c69f0, /* apparmorfs */
    0x62656570, /* configfs */
    0xcafe4a11, /* bpf */
    0x6165676c, /* pstore */
    0xde5e81e4, /* efivarfs */
    0x42494e4d, /* binfmt_misc */
    0x19800202, /* mqueue */
    0x6e736673, /* nsfs */
    0x50494446, /* pidfs */
    0x09041934, /* anonymous inodes */
    0x65735543, /* fusectl */
    0x07655821, /* resctrl */
    0x6e667364, /* nfsd */
};

static uint64_t alias_of(char kind, uint64_t value)
{
    return (uint64_t)kind << 56 ^ value;
}

static struct location locate_block_device(dev_t device)
{
    struct location location = {.storage = STORAGE_COUNTED,
                                .aliases[ALIAS_EXACT] = alias_of('d', device)};

    location.is_guess = !disk_beneath(device, &location.disk);
    return location;
}

static struct location locate_btrfs(int fd, const struct stat *status, uint32_t id)
{
    struct location location = {.disk = status->st_dev, .storage = STORAGE_COUNTED};
    struct mount_table mounts;
    struct stat source;
    struct listing all = btrfs_list();
    dev_t disk = 0;

    for (struct btrfs btrfs; btrfs_next(&all, &btrfs);)
        disk = btrfs.id == id ? btrfs.disk : disk;
    if (disk != 0) {
        location.disk = disk;
    } else {
        mounts_read(&mounts);

        const struct mount_entry *const mount = mounts_find(&mounts, fd);

        /* The mount's number is at least the same for all subvolumes. */
        location.disk = mount != NULL ? mount->device : location.disk;
        location.is_guess = true;
        if (mount != NULL && os_stat(mount->source, &source) == 0 && S_ISBLK(source.st_mode))
            location = locate_block_device(source.st_rdev);
        mounts_free(&mounts);
    }
    location.aliases[ALIAS_EXACT] = alias_of('b', id);
    return location;
}

/* An overlay passes this on to the file system below, and only those on a disk have extents. */
static bool has_extents(int fd)
{
    struct fiemap none = {.fm_length = 1};

    return os_syscall(SYS_ioctl, fd, (long)FS_IOC_FIEMAP, (long)&none) == 0;
}

static struct location locate(int fd, const struct stat *status, size_t depth);

/* NOLINTBEGIN(misc-no-recursion): an overlay's layer may be another */
static struct location locate_overlay(int fd, const struct stat *status,
                                      const struct statfs *file_system, size_t depth)
{
    struct location location = {.is_guess = true};
    struct mount_table mounts;
    struct stat layer_status;
    bool is_mixed = false;

    mounts_read(&mounts);

    const struct mount_entry *const mount = mounts_find(&mounts, fd);
    const int layer =
        depth < MAX_OVERLAYS ? overlay_open_layer(&mounts, fd, status, file_system, &is_mixed) : -1;

    location.disk = mount != NULL ? mount->device : status->st_dev;
    mounts_free(&mounts);
    if (layer >= 0 && os_fstat(layer, &layer_status) == 0)
        location = locate(layer, &layer_status, depth + 1);
    else
        location.storage = has_extents(fd) ? STORAGE_COUNTED : STORAGE_UNCOUNTED;
    os_close(layer);
    location.is_on_overlay = true;
    location.varies_by_file |= is_mixed;
    return location;
}

static struct location locate(int fd, const struct stat *status, size_t depth)
{
    struct location location = {.disk = status->st_dev, .storage = STORAGE_UNCOUNTED};
    struct statfs file_system;

    if (S_ISBLK(status->st_mode))
        return locate_block_device(status->st_rdev);
    if (!(S_ISREG(status->st_mode) || S_ISDIR(status->st_mode)) ||
        os_syscall(SYS_fstatfs, fd, (long)&file_system) != 0)
        return (struct location){.storage = STORAGE_NONE};

    const uint32_t type = (uint32_t)file_system.f_type;

    for (size_t i = 0; i < ARRAY_LENGTH(pseudo_file_systems); i++) {
        if (type == pseudo_file_systems[i])
            return (struct location){.storage = STORAGE_NONE};
    }
    if (type == BTRFS_SUPER_MAGIC)
        location = locate_btrfs(fd, status, btrfs_id(&file_system));
    else if (type == OVERLAYFS_SUPER_MAGIC)
        location = locate_overlay(fd, status, &file_system, depth);
    else if (major(status->st_dev) != 0)
        location = locate_block_device(status->st_dev);
    if (type == FUSE_MAGIC)
        location.storage = STORAGE_UNCOUNTED;
    if (type == TMPFS_MAGIC || type == RAMFS_MAGIC || type == HUGETLBFS_MAGIC)
        location.storage = STORAGE_MEMORY;
    if (location.storage == STORAGE_COUNTED && location.aliases[ALIAS_SIZE] == 0)
        location.aliases[ALIAS_SIZE] =
            alias_of('s', file_system.f_blocks * (uint64_t)file_system.f_bsize / KIB);
    return location;
}
/* NOLINTEND(misc-no-recursion) */

struct location storage_locate(int fd, const struct stat *status)
{
    return locate(fd, status, 0);
}

static const char *locate_path(const char *path, struct location *location)
{
    const int fd = os_open(path, O_PATH, 0);
    struct stat status;

    *location = (struct location){.storage = STORAGE_NONE};
    if (fd < 0)
        return strerrordesc_np(-fd);
    if (os_fstat(fd, &status) == 0)
        *location = storage_locate(fd, &status);
    os_close(fd);
    return location->storage == STORAGE_NONE
               ? "it is neither a block device nor on a file system that stores files"
               : NULL;
}

/* A number such as 0:35 is a mounted file system's. False if /proc shows that none has it. */
static bool find_anonymous(dev_t number, struct location *location)
{
    struct mount_table mounts;
    bool is_there = !mounts_read(&mounts);

    for (size_t i = 0; i < mounts.count && !is_there; i++) {
        const struct mount_entry *const mount = &mounts.entries[i];
        struct location beneath;

        is_there = mount->device == number;
        if (is_there && location != NULL &&
            (strcmp(mount->type, "btrfs") == 0 || strcmp(mount->type, "overlay") == 0) &&
            locate_path(mount->point, &beneath) == NULL)
            *location = beneath;
    }
    mounts_free(&mounts);
    return is_there;
}

const char *storage_locate_name(const char *where, struct location *location)
{
    static const char absent[] = "no device has that number; lsblk shows those that there are";
    dev_t number;

    if (!disk_parse_number(where, &number))
        return locate_path(where, location);
    if (major(number) != 0) {
        *location = locate_block_device(number);
        return disk_is_absent(number, false) ? absent : NULL;
    }
    *location = (struct location){.disk = number, .storage = STORAGE_UNCOUNTED};
    return find_anonymous(number, location) ? NULL : absent;
}

struct visitor {
    void (*visit)(const struct location *, void *);
    void *argument;
};

static void visit_block_device(dev_t device, void *argument)
{
    const struct visitor *const visitor = argument;
    const struct location location = locate_block_device(device);

    visitor->visit(&location, visitor->argument);
    if (location.disk != device || location.is_guess)
        return;

    struct listing all = btrfs_list();

    for (struct btrfs btrfs; btrfs_next(&all, &btrfs);) {
        const struct location found = {btrfs.disk, STORAGE_COUNTED,
                                       .aliases[ALIAS_EXACT] = alias_of('b', btrfs.id)};

        for (size_t i = 0; i < btrfs.members.count; i++) {
            if (btrfs.members.devices[i] == device)
                visitor->visit(&found, visitor->argument);
        }
    }
}

void storage_for_each_on(dev_t disk, void (*visit)(const struct location *, void *), void *argument)
{
    if (major(disk) != 0)
        disk_for_each_above(disk, visit_block_device, &(struct visitor){visit, argument});
}

bool storage_is_gone(dev_t disk)
{
    return major(disk) != 0 ? disk_is_absent(disk, true) : !find_anonymous(disk, NULL);
}

bool storage_discards(dev_t disk)
{
    struct mount_table mounts;
    bool discards = false;

    mounts_read(&mounts);
    for (size_t i = 0; i < mounts.count && !discards; i++) {
        const struct mount_entry *const mount = &mounts.entries[i];
        struct location location;

        discards = strstr(mount->options, ",discard") != NULL &&
                   (major(mount->device) != 0
                        ? locate_block_device(mount->device).disk == disk
                        : locate_path(mount->point, &location) == NULL && location.disk == disk);
    }
    mounts_free(&mounts);
    return discards;
}
