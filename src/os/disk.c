#include "os/disk.h"

#include "os/text.h"

#include <string.h>
#include <sys/sysmacros.h>

enum {
    MAX_MAJOR = (1 << 12) - 1,
    MAX_MINOR = (1 << 20) - 1,
    /* Encryption on a logical volume on a thin pool on an array on partitions is six deep. */
    MAX_STACKING = 10,
    PATH_SIZE = 112,
};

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

bool disk_read_number(const char *path, dev_t *device)
{
    char value[24];

    os_read_system_file(path, value, sizeof value);
    value[strcspn(value, "\n")] = '\0';
    return disk_parse_number(value, device);
}

/* /sys/dev/block/MAJ:MIN followed by three strings. */
static const char *sys_path(char path[PATH_SIZE], dev_t device, const char *folder,
                            const char *name, const char *attribute)
{
    struct text text = text_over(path, PATH_SIZE);

    text_add(&text, "/sys/dev/block/");
    text_add_number(&text, major(device));
    text_add(&text, ":");
    text_add_number(&text, minor(device));
    text_add(&text, folder);
    text_add(&text, name);
    text_add(&text, attribute);
    return path;
}

bool disk_read_attribute(dev_t device, const char *name, char *value, size_t size)
{
    char path[PATH_SIZE];

    return os_read_system_file(sys_path(path, device, name, "", ""), value, size) > 0;
}

int disk_open_attribute(dev_t device, const char *name)
{
    char path[PATH_SIZE];

    return os_open(sys_path(path, device, name, "", ""), O_RDONLY, 0);
}

uint64_t disk_readahead(dev_t device)
{
    char value[24];

    return disk_read_attribute(device, "/queue/read_ahead_kb", value, sizeof value) ||
                   disk_read_attribute(device, "/../queue/read_ahead_kb", value, sizeof value)
               ? text_read_number(value) * KIB
               : NEVER;
}

static bool exists(const char *path)
{
    return os_syscall(SYS_faccessat, AT_FDCWD, (long)path, F_OK) == 0;
}

/* A walk over the entries of one folder of a device's that are block devices themselves. */
struct walk {
    dev_t device;
    const char *folder;
    void (*visit)(dev_t device, void *argument);
    void *argument;
};

static void visit_entry(const char *name, void *argument)
{
    const struct walk *const walk = argument;
    char path[PATH_SIZE];
    dev_t device;

    /* A device's own folder also has links to its driver's, which may have a number of another
     * kind. */
    if ((walk->folder[1] != '\0' ||
         exists(sys_path(path, walk->device, "/", name, "/partition"))) &&
        disk_read_number(sys_path(path, walk->device, walk->folder, name, "/dev"), &device))
        walk->visit(device, walk->argument);
}

static void for_each_in(dev_t device, const char *folder, void (*visit)(dev_t, void *),
                        void *argument)
{
    char path[PATH_SIZE];

    os_list_directory(sys_path(path, device, folder, "", ""), visit_entry,
                      &(struct walk){device, folder, visit, argument});
}

struct descent {
    size_t depth;
    dev_t disk; /* that all members so far lead to; 0 before the first */
    bool is_array;
};

static dev_t descend(dev_t device, size_t depth);

/* NOLINTBEGIN(misc-no-recursion): devices stack, to a bounded depth */
static void add_member(dev_t member, void *argument)
{
    struct descent *const descent = argument;
    const dev_t disk = descend(member, descent->depth + 1);

    descent->is_array |= descent->disk != 0 && descent->disk != disk;
    descent->disk = disk;
}

static dev_t descend(dev_t device, size_t depth)
{
    struct descent descent = {.depth = depth};
    char path[PATH_SIZE];

    if (exists(sys_path(path, device, "/partition", "", "")))
        disk_read_number(sys_path(path, device, "/../dev", "", ""), &device);
    if (depth < MAX_STACKING)
        for_each_in(device, "/slaves/", add_member, &descent);
    return descent.disk != 0 && !descent.is_array ? descent.disk : device;
}

struct ascent {
    size_t depth;
    void (*visit)(dev_t device, void *argument);
    void *argument;
};

static void ascend(dev_t device, void *argument)
{
    struct ascent above = *(const struct ascent *)argument;

    above.visit(device, above.argument);
    if (++above.depth < MAX_STACKING) {
        for_each_in(device, "/", ascend, &above);
        for_each_in(device, "/holders/", ascend, &above);
    }
}
/* NOLINTEND(misc-no-recursion) */

bool disk_beneath(dev_t device, dev_t *disk)
{
    char path[PATH_SIZE];
    const bool is_known = exists(sys_path(path, device, "", "", ""));

    *disk = is_known ? descend(device, 0) : device;
    return is_known;
}

void disk_for_each_above(dev_t device, void (*visit)(dev_t device, void *argument), void *argument)
{
    ascend(device, &(struct ascent){0, visit, argument});
}

bool disk_is_absent(dev_t device, bool or_empty)
{
    char path[PATH_SIZE];
    char size[4];

    if (!exists(sys_path(path, device, "", "", "")))
        return exists("/sys/dev/block");
    return or_empty && disk_read_attribute(device, "/size", size, sizeof size) &&
           strcmp(size, "0\n") == 0;
}
