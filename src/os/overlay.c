/* Which directory under an overlay holds a file's data. */
#include "os/storage.h"
#include "os/text.h"

#include <limits.h>
#include <linux/magic.h>
#include <string.h>
#include <sys/sysmacros.h>

struct paths {
    char layer[2 * PATH_MAX];
    char file[PATH_MAX]; /* from the overlay's root, or "" if it is not wanted or not known */
};

/* How unlike two statfs results are, or NEVER if they cannot be of one file system. An overlay
 * gives the figures of its top layer's. */
static uint64_t distance(const struct statfs *a, const struct statfs *b)
{
    if (a->f_blocks != b->f_blocks || a->f_bsize != b->f_bsize)
        return NEVER;
    return max_u64(a->f_bfree, b->f_bfree) - min_u64(a->f_bfree, b->f_bfree) +
           max_u64(a->f_ffree, b->f_ffree) - min_u64(a->f_ffree, b->f_ffree);
}

static uint64_t distance_to(const char *path, const struct statfs *overlay)
{
    struct statfs file_system;

    return os_syscall(SYS_statfs, (long)path, (long)&file_system) == 0 &&
                   file_system.f_type != OVERLAYFS_SUPER_MAGIC
               ? distance(&file_system, overlay)
               : NEVER;
}

/* In a container the layers' paths are the host's. But some other mount is often from the same file
 * system, as Docker's /etc/hostname is. Network file systems are not asked, since they can hang. */
static int open_lookalike(const struct mount_table *mounts, const struct statfs *overlay)
{
    uint64_t least = overlay->f_blocks / 100 + 1;
    const char *best = NULL;

    for (const struct mount_entry *mount = mounts->entries; mount < mounts->entries + mounts->count;
         mount++) {
        const bool is_local = (major(mount->device) != 0 && strncmp(mount->type, "fuse", 4) != 0) ||
                              strcmp(mount->type, "btrfs") == 0 ||
                              strcmp(mount->type, "tmpfs") == 0;
        const uint64_t found = is_local ? distance_to(mount->point, overlay) : NEVER;

        if (found < least) {
            least = found;
            best = mount->point;
        }
    }
    return best != NULL ? os_open(best, O_PATH, 0) : -1;
}

/* Steps through the directories of the options whose names start with `prefix`. `at` starts as the
 * options, and `is_in_list` as false. */
struct layer_reader {
    const char *at;
    const char *prefix;
    bool is_in_list;
};

static bool next_layer(struct layer_reader *reader, struct text *layer)
{
    const char *at = reader->at;

    while (!reader->is_in_list && strncmp(at, reader->prefix, strlen(reader->prefix)) != 0) {
        at += strcspn(at, ",");
        if (*at++ == '\0')
            return false;
    }
    at += reader->is_in_list ? strspn(at, ":") : strcspn(at, "=") + (strchr(at, '=') != NULL);

    /* Only the older form, lowerdir=A:B, has lists and backslashes of its own. */
    const bool is_list = reader->is_in_list || (at[-2] != '+' && reader->prefix[0] == 'l');

    *layer = text_over(layer->data, layer->capacity);
    while (*at != '\0' && *at != ',' && !(is_list && *at == ':')) {
        char letter = mounts_take_character(&at);

        if (letter == '\\' && is_list && *at != '\0')
            letter = mounts_take_character(&at);
        text_add_bytes(layer, &letter, 1);
    }
    reader->is_in_list = *at == ':';
    reader->at = at;
    return true;
}

static void find_file_path(const struct mount_entry *mount, int fd, struct paths *paths)
{
    const size_t skipped = strcmp(mount->point, "/") == 0 ? 0 : strlen(mount->point);

    if (os_fd_path(fd, paths->layer, PATH_MAX) && strncmp(paths->layer, mount->point, skipped) == 0)
        TEXT_JOIN(paths->file, mount->root, paths->layer + skipped);
}

/* After a change of metadata alone, the upper layer may have a copy with no blocks. */
static bool holds_data(struct text *layer, const char *file, const struct stat *status)
{
    const size_t length = layer->length;
    struct stat copy;

    text_add(layer, file);

    const bool is_there = file[0] != '\0' && os_stat(layer->data, &copy) == 0 &&
                          S_ISREG(copy.st_mode) && copy.st_size == status->st_size &&
                          (copy.st_blocks != 0 || status->st_blocks == 0);

    layer->data[layer->length = length] = '\0';
    return is_there;
}

/* Writes go to the top layer, so the others matter only to a file that is open read-only. */
static int search_layers(const struct mount_entry *mount, int fd, const struct stat *status,
                         const struct statfs *overlay, struct paths *paths, bool *is_mixed)
{
    static const char *const prefixes[] = {"upperdir=", "lowerdir"};
    struct text layer = text_over(paths->layer, sizeof paths->layer);
    struct stat below;
    bool is_top = true;
    int top = -1;
    int holder = -1;

    if (S_ISREG(status->st_mode) && (os_syscall(SYS_fcntl, fd, F_GETFL) & O_ACCMODE) == O_RDONLY)
        find_file_path(mount, fd, paths);
    for (size_t i = 0; i < ARRAY_LENGTH(prefixes); i++) {
        struct layer_reader reader = {.at = mount->options, .prefix = prefixes[i]};

        for (; next_layer(&reader, &layer); is_top = false) {
            const bool is_like_top = distance_to(layer.data, overlay) != NEVER;

            if (is_top && is_like_top)
                top = os_open(layer.data, O_PATH, 0);
            *is_mixed |= !is_top && os_can_access(layer.data, F_OK) &&
                         !(top >= 0 && os_stat(layer.data, &below) == 0 &&
                           below.st_dev == os_status(top).st_dev);
            if (holder < 0 && holds_data(&layer, paths->file, status))
                holder = os_open(layer.data, O_PATH, 0);
        }
    }
    if (holder >= 0)
        os_close(top);
    return holder >= 0 ? holder : top;
}

int overlay_open_layer(const struct mount_table *mounts, int fd, const struct stat *status,
                       const struct statfs *file_system, bool *is_mixed)
{
    const struct mount_entry *const mount = mounts_find(mounts, fd);
    struct paths *const paths = mount != NULL ? os_map(sizeof *paths) : NULL;
    const int layer =
        paths != NULL ? search_layers(mount, fd, status, file_system, paths, is_mixed) : -1;

    os_unmap(paths, sizeof *paths);
    return layer >= 0 ? layer : open_lookalike(mounts, file_system);
}
