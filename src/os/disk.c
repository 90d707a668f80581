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

static bool exists(const char *path)
{
    return os_syscall(SYS_faccessat, AT_FDCWD, (long)path, F_OK) == 0;
}

/* Some containers cover /sys/dev/block, and leave /sys/class/block, where devices go by name. */
static _Atomic bool goes_by_name;
static THREAD_LOCAL struct {
    dev_t device;
    char name[32];
} named[4];

struct name_search {
    dev_t device;
    char *name;
};

static void compare_number(const char *name, void *argument)
{
    const struct name_search *const search = argument;
    char buffer[PATH_SIZE];
    struct text path = text_over(buffer, sizeof buffer);
    dev_t device;

    text_add(&path, "/sys/class/block/");
    text_add(&path, name);
    text_add(&path, "/dev");
    if (search->name[0] == '\0' && strlen(name) < sizeof named->name &&
        disk_read_number(buffer, &device) && device == search->device)
        memcpy(search->name, name, strlen(name) + 1);
}

/* Returns "" if it has none. */
static const char *name_of(dev_t device)
{
    const size_t place = (major(device) + minor(device)) % ARRAY_LENGTH(named);

    if (named[place].device != device || named[place].name[0] == '\0') {
        named[place].device = device;
        named[place].name[0] = '\0';
        os_list_directory("/sys/class/block", compare_number,
                          &(struct name_search){device, named[place].name});
    }
    return named[place].name;
}

/* The device's folder, followed by three strings. */
static const char *sys_path(char path[PATH_SIZE], dev_t device, const char *folder,
                            const char *name, const char *attribute)
{
    struct text text = text_over(path, PATH_SIZE);

    if (goes_by_name && name_of(device)[0] != '\0') {
        text_add(&text, "/sys/class/block/");
        text_add(&text, name_of(device));
    } else {
        text_add(&text, "/sys/dev/block/");
        text_add_number(&text, major(device));
        text_add(&text, ":");
        text_add_number(&text, minor(device));
    }
    text_add(&text, folder);
    text_add(&text, name);
    text_add(&text, attribute);
    return path;
}

static void note_entry(const char *name, void *has_any)
{
    *(bool *)has_any |= name[0] != '.';
}

static bool has_numbers(void)
{
    bool has_any = false;

    os_list_directory("/sys/dev/block", note_entry, &has_any);
    return has_any;
}

static bool is_known(dev_t device)
{
    char path[PATH_SIZE];

    if (exists(sys_path(path, device, "", "", "")))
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
static void descend_to_leaves(dev_t device, void *argument)
{
    struct ascent below = *(const struct ascent *)argument;
    struct descent descent = {.depth = MAX_STACKING};

    device = descend(device, below.depth);
    for_each_in(device, "/slaves/", add_member, &descent);
    if (descent.disk == 0 || ++below.depth >= MAX_STACKING)
        below.visit(device, below.argument);
    else
        for_each_in(device, "/slaves/", descend_to_leaves, &below);
}
/* NOLINTEND(misc-no-recursion) */

void disk_for_each_below(dev_t device, void (*visit)(dev_t device, void *argument), void *argument)
{
    descend_to_leaves(device, &(struct ascent){0, visit, argument});
}

bool disk_beneath(dev_t device, dev_t *disk)
{
    const bool is_there = is_known(device);

    *disk = is_there ? descend(device, 0) : device;
    return is_there;
}

void disk_for_each_above(dev_t device, void (*visit)(dev_t device, void *argument), void *argument)
{
    ascend(device, &(struct ascent){0, visit, argument});
}

bool disk_is_absent(dev_t device, bool or_empty)
{
    char size[4];

    if (!is_known(device))
        return exists("/sys/dev/block");
    return or_empty && disk_read_attribute(device, "/size", size, sizeof size) &&
           strcmp(size, "0\n") == 0;
}
