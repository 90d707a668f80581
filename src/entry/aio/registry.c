#include "entry/aio/registry.h"

#include "entry/aio/event.h"
#include "entry/aio/helper.h"
#include "os/clock.h"
#include "process/bus_error.h"
#include "process/signals.h"

#include <string.h>

#define DEPARTURE_POLL (100 * MICROSECOND)

enum {
    MAX_CONTEXTS = 1024,
    MAX_DEPARTURE_POLLS = 10000,
};

/* Entries are never freed, so a look-up can race with io_destroy and still touch valid memory. */
static struct registry_entry {
    _Atomic(io_context_t) id;
    _Atomic(struct aio_context *) context;
    _Alignas(64) _Atomic uint32_t users;
} entries[MAX_CONTEXTS];

static _Atomic size_t entries_end;

bool aio_registry_add(struct aio_context *context)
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

bool aio_registry_withdraw(struct aio_context *context)
{
    return atomic_exchange(&context->entry->id, NULL) != NULL;
}

void aio_registry_drop(struct aio_context *context)
{
    for (unsigned poll = 0;
         poll < MAX_DEPARTURE_POLLS && (context->reaper != NULL || context->entry->users > 2);
         poll++)
        os_sleep(DEPARTURE_POLL);
    context->entry->users--;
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

/* The rings stay mapped, as the kernel's do, and the kernel refuses them as contexts. */
void aio_registry_after_fork(void)
{
    memset(entries, 0, entries_end * sizeof *entries);
    entries_end = 0;
}
