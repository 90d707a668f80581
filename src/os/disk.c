#include "os/disk.h"

#include "os/text.h"

#include <errno.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>

enum {
    MAX_MAJOR = (1 << 12) - 1,
    MAX_MINOR = (1 << 20) - 1,
};

/* By value, since older kernel headers lack some of the names. */
static const struct {
    uint32_t magic;
    enum storage storage;
} file_systems[] = {
    {0x00009fa0, STORAGE_NONE},    /* proc */
    {0x62656572, STORAGE_NONE},    /* sysfs */
    {0x0027e0eb, STORAGE_NONE},    /* cgroup */
    {0x63677270, STORAGE_NONE},    /* cgroup2 */
    {0x64626720, STORAGE_NONE},    /* debugfs */
    {0x74726163, STORAGE_NONE},    /* tracefs */
    {0x73636673, STORAGE_NONE},    /* securityfs */
    {0xf97cff8c, STORAGE_NONE},    /* selinuxfs */
    {0x43415d53, STORAGE_NONE},    /* smackfs */
    {0x5a3c69f0, STORAGE_NONE},    /* apparmorfs */
    {0x62656570, STORAGE_NONE},    /* configfs */
    {0xcafe4a11, STORAGE_NONE},    /* bpf */
    {0x6165676c, STORAGE_NONE},    /* pstore */
    {0xde5e81e4, STORAGE_NONE},    /* efivarfs */
    {0x42494e4d, STORAGE_NONE},    /* binfmt_misc */
    {0x19800202, STORAGE_NONE},    /* mqueue */
    {0x6e736673, STORAGE_NONE},    /* nsfs */
    {0x50494446, STORAGE_NONE},    /* pidfs */
    {0x09041934, STORAGE_NONE},    /* anonymous inodes */
    {0x65735543, STORAGE_NONE},    /* fusectl */
    {0x07655821, STORAGE_NONE},    /* resctrl */
    {0x6e667364, STORAGE_NONE},    /* nfsd */
    {0x9123683e, STORAGE_COUNTED}, /* btrfs */
    {0x794c7630, STORAGE_COUNTED}, /* overlay */
};

dev_t disk_of_file(const struct stat *status)
{
    return S_ISBLK(status->st_mode) ? status->st_rdev : status->st_dev;
}

static const char *parse_part(const char *text, unsigned limit, unsigned *number)
{
    const char *const first = text;

    for (*number = 0; *text >= '0' && *text <= '9' && *number <= limit; text++)
        *number = *number * 10 + (unsigned)(*text - '0');
    return text != first && *number <= limit ? text : NULL;
}

bool disk_parse_number(const char *text, dev_t *device)
{
    unsigned major_number;
    unsigned minor_number;

    text = parse_part(text, MAX_MAJOR, &major_number);
    if (text == NULL || *text != ':')
        return false;
    text = parse_part(text + 1, MAX_MINOR, &minor_number);
    if (text == NULL || *text != '\0')
        return false;
    *device = makedev(major_number, minor_number);
    return true;
}

static bool read_attribute(dev_t device, const char *name, char *value, size_t size)
{
    char buffer[64];
    struct text path = text_over(buffer, sizeof buffer);

    text_add(&path, "/sys/dev/block/");
    text_add_number(&path, major(device));
    text_add(&path, ":");
    text_add_number(&path, minor(device));
    text_add(&path, name);

    const long length = os_read_file(buffer, value, size);

    if (length <= 0)
        return false;
    value[length - 1] = '\0'; /* the newline */
    return true;
}

dev_t disk_whole(dev_t device)
{
    char value[32];
    dev_t disk;

    if (major(device) != 0 && read_attribute(device, "/partition", value, sizeof value) &&
        read_attribute(device, "/../dev", value, sizeof value) && disk_parse_number(value, &disk))
        return disk;
    return device;
}

int disk_named(const char *where, dev_t *disk)
{
    struct stat status;

    if (!disk_parse_number(where, disk)) {
        if (os_stat(where, &status) != 0)
            return -ENOENT;
        *disk = disk_of_file(&status);
    }
    *disk = disk_whole(*disk);
    return 0;
}

enum storage disk_storage(int fd, const struct stat *status)
{
    struct statfs file_system;

    if (S_ISBLK(status->st_mode))
        return STORAGE_COUNTED;
    if (!S_ISREG(status->st_mode) || os_syscall(SYS_fstatfs, fd, (long)&file_system) != 0)
        return STORAGE_NONE;
    for (size_t i = 0; i < ARRAY_LENGTH(file_systems); i++) {
        if (file_systems[i].magic == (uint32_t)file_system.f_type)
            return file_systems[i].storage;
    }

    const uint32_t fuse_magic = 0x65735546;
    const bool is_on_block_device =
        major(status->st_dev) != 0 && (uint32_t)file_system.f_type != fuse_magic;

    return is_on_block_device ? STORAGE_COUNTED : STORAGE_UNCOUNTED;
}
