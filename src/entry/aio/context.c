/* Making, finding and destroying contexts. They are found by the id that the program has, with no
 * lock, and each has a count of its users. */
#include "cache/accounting.h"
#include "domain/lock.h"
#include "entry/aio/event.h"
#include "entry/aio/reap.h"
#include "entry/aio/state.h"
#include "os/clock.h"
#include "os/filter_probe.h"
#include "os/log.h"
#include "process/bus_error.h"
#include "process/next.h"
#include "process/process.h"
#include "process/signals.h"
#include "process/user_memory.h"

#include <errno.h>
#include <string.h>

#define RING_MAGIC UINT32_C(0xa10a10a1)
#define DEPARTURE_POLL (100 * MICROSECOND)

enum {
    MAX_CONTEXTS = 1024,
    MAX_DEPARTURE_POLLS = 10000,
};

/* Entries are never freed, so a look-up can race with io_destroy and still touch valid memory. */
static struct registry_entry {
    _Alignas(64) _Atomic uint32_t users;
    _Alignas(64) _Atomic(io_context_t) id;
    _Atomic(struct aio_context *) context;
} entries[MAX_CONTEXTS];

static _Atomic size_t entries_end;
static pthread_mutex_t registering = PTHREAD_MUTEX_INITIALIZER;

DECLARE_NEXT_VERSION(int, io_destroy, (io_context_t), "LIBAIO_0.4");

/* One thread at a time. Lets aio_acquire find it, and starts its helper; or returns false. The
 * registry counts as one user. */
static bool add_entry(struct aio_context *context)
{
    size_t index = 0;

    while (index < MAX_CONTEXTS && entries[index].context != NULL)
        index++;
    if (index == MAX_CONTEXTS || !aio_start_helper(context))
        return false;
    context->entry = &entries[index];
    entries[index].context = context;
    entries[index].users = 1;
    entries[index].id = (io_context_t)context->ring;
    entries_end = max_u64(entries_end, index + 1);
    return true;
}

static struct aio_context *acquire_entry(struct registry_entry *entry, io_context_t id)
{
    uint32_t count = entry->users;

    bus_error_unblock();
    signals_defer();
    do {
        if (count == 0) {
            signals_resume();
            return NULL;
        }
    } while (!atomic_compare_exchange_weak(&entry->users, &count, count + 1));
    if (entry->id == id)
        return entry->context;
    aio_release(entry->context);
    return NULL;
}

struct aio_context *aio_acquire(io_context_t id)
{
    for (size_t index = 0; id != NULL && index < entries_end; index++) {
        if (entries[index].id == id)
            return acquire_entry(&entries[index], id);
    }
    return NULL;
}

void aio_release(struct aio_context *context)
{
    struct registry_entry *const entry = context->entry;

    if (--entry->users == 0) {
        FOR_EACH_REQUEST (context, request)
            aio_request_free(context, request);
        os_unmap(context->ring, context->mapped_size);
        entry->context = NULL;
    }
    signals_resume();
}

void aio_for_each_context(void (*visit)(struct aio_context *, const void *), const void *argument)
{
    for (size_t index = 0; index < entries_end && !aio_thread_is_inside(); index++) {
        io_context_t id = entries[index].id;
        struct aio_context *const context = id != NULL ? acquire_entry(&entries[index], id) : NULL;

        if (context != NULL) {
            visit(context, argument);
            aio_release(context);
        }
    }
}

static struct pool carve_pool(char **memory, size_t size)
{
    *memory += size;
    return (struct pool){.unused = *memory - size, .end = *memory};
}

/* Parts must leave the kernel room for all the requests that the program set up for. Only half of
 * its ring is sure to be usable, since each CPU keeps some slots to itself. */
static int32_t count_spare_slots(size_t ring_size, unsigned promised)
{
    return (int32_t)max_u64(subtract_or_zero((ring_size - 1) / 2, promised), 1);
}

/* TSan does not see the kernel map its ring, and takes it for whatever was at that address. */
__attribute__((no_sanitize("thread"))) static struct aio_context *context_new(io_context_t real,
                                                                              unsigned promised)
{
    const struct aio_ring *const real_ring = (const struct aio_ring *)real;

    /* A sandbox's kernel may keep its ring to itself. */
    if (!user_can_read(real_ring, sizeof *real_ring) || real_ring->magic != RING_MAGIC ||
        real_ring->incompatible_features != 0 || real_ring->size < 2)
        return NULL;

    const size_t size = real_ring->size;
    const size_t ring_bytes = sizeof(struct aio_ring) + size * sizeof(struct io_event);
    const size_t mapped_size = ring_bytes + sizeof(struct aio_context) +
                               size * (sizeof(struct aio_request) + sizeof(struct aio_queue)) +
                               AIO_SPARE_PARTS * sizeof(struct aio_part);
    struct aio_ring *const ring = os_map(mapped_size);

    if (ring == NULL)
        return NULL;
    *ring = (struct aio_ring){
        .id = UINT32_MAX, /* no real context's, so the kernel refuses this one if it ever sees it */
        .size = (uint32_t)size,
        .magic = RING_MAGIC,
        .compatible_features = real_ring->compatible_features,
        .header_length = sizeof *ring,
    };

    struct aio_context *const context = (struct aio_context *)&ring->events[size];
    char *memory = (char *)(context + 1);

    *context = (struct aio_context){
        .sending = PTHREAD_MUTEX_INITIALIZER,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .real = real,
        .ring = ring,
        .ring_size = (uint32_t)size,
        .spare_slots = count_spare_slots(size, promised),
        .mapped_size = mapped_size,
        .channel = channel_new(process.domain.region),
        .requests = (struct aio_request *)(context + 1),
    };
    context->request_pool = carve_pool(&memory, size * sizeof(struct aio_request));
    context->queue_pool = carve_pool(&memory, size * sizeof(struct aio_queue));
    context->part_pool = carve_pool(&memory, AIO_SPARE_PARTS * sizeof(struct aio_part));
    return context;
}

/* The program's own call, so its filter must be the judge. */
static long kernel_setup(unsigned events, io_context_t *id)
{
    return raw_syscall(SYS_io_setup, (const long[SYSCALL_ARGUMENTS]){events, (long)id});
}

long aio_setup(unsigned events, io_context_t *id)
{
    classify_follow_rules();
    if (!process_is_active() || aio_thread_is_inside() || process_is_vfork_child())
        return kernel_setup(events, id);
    if (process.options[OPTION_AIO] == AIO_BYPASS) {
        accounting_disown_strays(ESCAPE_ASKED_FOR);
        return kernel_setup(events, id);
    }

    const char *const forbidden = filter_obstacle(NEED_THREADS);

    if (forbidden != NULL) {
        log_line(LOG_WARN,
                 "the seccomp filter forbids %s, so native AIO is not scheduled; allow that call",
                 forbidden);
        accounting_disown_strays(ESCAPE_UNSCHEDULED);
        return kernel_setup(events, id);
    }

    const int saved_errno = errno;

    signals_start_deferring();
    signals_defer();

    const long result = kernel_setup(events, id);
    struct aio_context *const context = result == 0 ? context_new(*id, events) : NULL;

    pthread_mutex_lock(&registering);
    if (context != NULL && add_entry(context)) {
        *id = (io_context_t)context->ring;
    } else if (result == 0) {
        if (context != NULL)
            os_unmap(context->ring, context->mapped_size);
        log_line(LOG_WARN,
                 "no memory, thread or handle for an AIO context; its I/O is not scheduled");
    }
    pthread_mutex_unlock(&registering);
    signals_resume();
    errno = saved_errno;
    return result;
}

long aio_destroy(struct aio_context *context)
{
    /* This keeps new users out. */
    if (aio_thread_is_inside() || atomic_exchange(&context->entry->id, NULL) == NULL) {
        aio_release(context);
        return -EINVAL;
    }
    aio_drain(context, true);

    aio_lock(&context->lock);
    context->is_dead = true;
    aio_wake_callers(context);
    aio_unlock(&context->lock);
    channel_wake(process.domain.region, context->channel);

    /* A new context may get the real one's address, so nobody must be about to use that. */
    aio_interrupt_reaper(context);
    for (unsigned poll = 0;
         poll < MAX_DEPARTURE_POLLS && (context->reaper != NULL || context->entry->users > 2);
         poll++)
        os_sleep(DEPARTURE_POLL);
    context->entry->users--;

    const long result = NEXT(io_destroy)(context->real);

    aio_join_helper(context);
    aio_release(context);
    return result;
}

/* The rings stay mapped, as the kernel's do, and the kernel refuses them as contexts. */
void aio_contexts_after_fork(void)
{
    memset(entries, 0, entries_end * sizeof *entries);
    entries_end = 0;
    registering = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
}
