/* The files that are registered with each ring. An entry names one by its index, and the program
 * may have closed the descriptor long since. */
#include "cache/accounting.h"
#include "entry/uring/uring.h"
#include "os/log.h"

enum {
    MAX_RINGS = 1024,
    SKIPPED = -2, /* in an update, leaves that index as it is */
};

struct fixed_file {
    struct fd_state state;
    uint64_t identity;
    int fd;
};

/* As with the ring itself, the program keeps its threads from using one at the same time. */
struct table {
    _Atomic(const void *) key; /* the kernel's memory, which stays put if the struct is moved */
    struct fixed_file *files;
    size_t count;
};

static struct table tables[MAX_RINGS];
static _Atomic size_t span;

static struct table *find(const struct ring *ring)
{
    for (size_t i = 0; i < span; i++) {
        if (tables[i].key == ring->consumed)
            return &tables[i];
    }
    return NULL;
}

static struct table *add(const struct ring *ring)
{
    for (size_t i = 0; i < MAX_RINGS; i++) {
        const void *none = NULL;

        if (!atomic_compare_exchange_strong(&tables[i].key, &none, ring->consumed))
            continue;
        for (size_t end = span; end <= i && !atomic_compare_exchange_weak(&span, &end, i + 1);) {
        }
        return &tables[i];
    }
    return NULL;
}

void fixed_files_forget(const struct ring *ring)
{
    struct table *const table = find(ring);

    if (table == NULL)
        return;
    os_unmap(table->files, table->count * sizeof *table->files);
    table->files = NULL;
    table->count = 0;
    table->key = NULL;
}

void fixed_files_register(const struct ring *ring, const int *fds, unsigned count)
{
    fixed_files_forget(ring);

    struct table *const table = add(ring);

    if (table != NULL)
        table->files = os_map(count * sizeof *table->files);
    if (table == NULL || table->files == NULL) {
        WARN_ONCE("no room to note a ring's registered files, so their I/O is not scheduled");
        return;
    }
    table->count = count;
    if (fds != NULL)
        fixed_files_update(ring, 0, fds, count);
}

void fixed_files_update(const struct ring *ring, unsigned first, const int *fds, unsigned count)
{
    const struct table *const table = find(ring);

    for (size_t i = 0; table != NULL && i < count && first + i < table->count; i++) {
        struct route route;

        if (fds[i] != SKIPPED)
            table->files[first + i] =
                fds[i] >= 0 && classify_file(fds[i], &route)
                    ? (struct fixed_file){route.state, route.entry->identity, fds[i]}
                    : (struct fixed_file){.state.flags = fds[i] >= 0 ? FD_PASSES : 0,
                                          .fd = NO_DESCRIPTOR};
    }
}

void fixed_files_replace(const struct ring *ring, unsigned index, const struct route *route)
{
    const struct table *const table = find(ring);

    if (table != NULL && index < table->count)
        table->files[index] = (struct fixed_file){
            .state = route != NULL ? route->state : (struct fd_state){0}, .fd = NO_DESCRIPTOR};
}

bool fixed_files_route(const struct ring *ring, unsigned index, struct route *route)
{
    const struct table *const table = find(ring);

    if (table != NULL && index >= table->count)
        return false;
    if (table == NULL || table->files[index].state.flags == 0) {
        WARN_ONCE("a ring uses a registered file that was installed out of our sight, so I/O on it "
                  "is not scheduled");
        accounting_disown_strays(ESCAPE_RAW_URING);
        return false;
    }
    if (!(table->files[index].state.flags & FD_SCHEDULED))
        return false;

    const struct fixed_file *const file = &table->files[index];
    struct fd_entry *const entry = fd_find(file->fd);

    if (entry == NULL || fd_state_of(entry).generation != file->state.generation ||
        !classify_file(file->fd, route) || route->entry->identity != file->identity)
        *route = route_detached(file->state);
    return true;
}
