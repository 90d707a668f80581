#include "cache/scratch.h"

#include "cache/chunks.h"
#include "os/clock.h"
#include "process/process.h"
#include "rules/load.h"

#include <limits.h>

#define MOST_DIRTY (256 * MIB)
#define REVIEW_INTERVAL (20 * MILLISECOND)

enum {
    LONGEST_LIFE = 20, /* seconds; by default the kernel writes a page after 30 */
};

enum scratch {
    UNJUDGED,
    MADE_AS_SUCH,
    TEMPORARY,
    LASTING,
};

/* rsync's and editors' hidden ones become the real file. */
int scratch_note_made(int fd, const char *path)
{
    struct fd_entry *const entry = fd >= 0 && process_is_active() ? fd_find_or_add(fd) : NULL;

    if (entry != NULL && basename(path)[0] != '.' && !process_is_vfork_child())
        entry->scratch = MADE_AS_SUCH;
    return fd;
}

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static bool is_temporary(int fd)
{
    const char *const given = rules_getenv("TMPDIR");
    char path[PATH_MAX / 4];
    const struct stat file = os_status(fd);

    if (!S_ISREG(file.st_mode))
        return false;
    if (file.st_nlink == 0)
        return true;
    if ((file.st_mode & 0777) != 0600 || !os_fd_path(fd, path, sizeof path) || path[0] != '/')
        return false;
    strrchr(path, '/')[1] = '\0';
    return max_u64(os_path_identity(path), 1) == os_path_identity(given != NULL ? given : "/tmp");
}

__attribute__((noinline)) static bool has_room(const struct route *route)
{
    static _Atomic uint64_t review_at;
    static _Atomic bool verdict;

    if (quick_now() < review_at)
        return verdict;
    review_at = quick_now() + REVIEW_INTERVAL;

    verdict = (os_read_field("/proc/meminfo", "Dirty:") * KIB < MOST_DIRTY &&
               os_can_access("/proc/meminfo", R_OK)) ||
              (route_class_has(route, CLASS_FLOODS_YIELD) && !chunks_have_company(route));
    return verdict;
}

enum sparing scratch_spares(const struct route *route)
{
    struct fd_entry *const entry = route->entry;

    if (entry->scratch < TEMPORARY) {
        entry->scratch =
            entry->scratch == MADE_AS_SUCH || is_temporary(route->fd) ? TEMPORARY : LASTING;
        entry->spared_since = (uint32_t)(quick_now() / SECOND);
    }
    if (entry->scratch == LASTING)
        return NOT_SPARED;
    if (quick_now() / SECOND < entry->spared_since + LONGEST_LIFE && has_room(route))
        return SPARED;
    entry->scratch = LASTING;
    return SPARED_UNTIL_NOW;
}

bool scratch_is_spared(const struct route *route)
{
    return route->entry->scratch == TEMPORARY;
}
