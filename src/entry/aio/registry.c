#include "entry/aio/registry.h"

#include "entry/aio/event.h"
#include "os/clock.h"
#include "process/bus_error.h"
#include "process/signals.h"

#define DEPARTURE_POLL (100 * MICROSECOND)

enum {
    MAX_CONTEXTS = 1024,
    MAX_DEPARTURE_POLLS = 10000,
};

/* Entries are never freed, so a look-up can race with io_destroy and still touch valid memory. */
struct registry_entry {
    _Atomic(io_context_t) id;
    _Atomic(struct aio_context *) context;
};

static struct registry_entry entries[MAX_CONTEXTS];
static struct {
    _Alignas(64) _Atomic uint32_t count;
} users[MAX_CONTEXTS];
static _Atomic size_t entries_end;

bool aio_registry_reserve(struct aio_context *context)
{
    size_t index = 0;

    while (index < MAX_CONTEXTS && entries[index].context != NULL)
        index++;
    context->registry_index = index;
    return index < MAX_CONTEXTS;
}

void aio_registry_publish(struct aio_context *context)
{
    const size_t index = context->registry_index;

    entries[index].context = context;
    users[index].count = 1;
    entries[index].id = (io_context_t)context->ring;
    entries_end = max_u64(entries_end, index + 1);
}

bool aio_registry_withdraw(struct aio_context *context)
{
    io_context_t id = (io_context_t)context->ring;

    return atomic_compare_exchange_strong(&entries[context->registry_index].id, &id, NULL);
}

void aio_registry_await_users(struct aio_context *context)
{
    for (unsigned poll = 0; poll < MAX_DEPARTURE_POLLS; poll++) {
        aio_lock(&context->lock);

        const bool is_reaped = context->reaper != NULL;

        aio_unlock(&context->lock);
        if (!is_reaped && users[context->registry_index].count <= 2)
            return;
        os_sleep(DEPARTURE_POLL);
    }
}

void aio_registry_drop(struct aio_context *context)
{
    users[context->registry_index].count--;
}

static struct aio_context *acquire_entry(size_t index, io_context_t id)
{
    uint32_t count = users[index].count;

    bus_error_unblock();
    signals_defer();
    do {
        if (count == 0) {
            signals_resume();
            return NULL;
        }
    } while (!atomic_compare_exchange_weak(&users[index].count, &count, count + 1));

    struct aio_context *const context = entries[index].context;

    if (entries[index].id == id)
        return context;
    aio_release(context);
    return NULL;
}

struct aio_context *aio_acquire(io_context_t id)
{
    const size_t end = id != NULL ? entries_end : 0;

    for (size_t index = 0; index < end; index++) {
        if (atomic_load_explicit(&entries[index].id, memory_order_relaxed) == id)
            return acquire_entry(index, id);
    }
    return NULL;
}

static void context_free(struct aio_context *context)
{
    const size_t index = context->registry_index;

    FOR_EACH_REQUEST (context, request)
        aio_request_free(context, request);
    os_unmap(context->ring, context->mapped_size);
    entries[index].context = NULL;
}

void aio_release(struct aio_context *context)
{
    if (--users[context->registry_index].count == 0)
        context_free(context);
    signals_resume();
}

void aio_for_each_context(void (*visit)(struct aio_context *, const void *), const void *argument)
{
    for (size_t index = 0; index < entries_end; index++) {
        io_context_t id = entries[index].id;
        struct aio_context *const context = id != NULL ? acquire_entry(index, id) : NULL;

        if (context != NULL) {
            visit(context, argument);
            aio_release(context);
        }
    }
}

/* The rings stay mapped, as the kernel's do, and the kernel refuses them as contexts. */
void aio_registry_after_fork(void)
{
    for (size_t index = 0; index < entries_end; index++) {
        entries[index].id = NULL;
        entries[index].context = NULL;
        users[index].count = 0;
    }
    entries_end = 0;
}
