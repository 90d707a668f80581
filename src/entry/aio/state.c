#include "entry/aio/state.h"

#include "domain/lock.h"
#include "os/clock.h"
#include "os/filter.h"
#include "process/process.h"

#include <assert.h>
#include <limits.h>
#include <linux/futex.h>

static THREAD_LOCAL volatile unsigned locks_held;

void aio_lock(pthread_mutex_t *mutex)
{
    locks_held++;
    if (filter_allows(SYS_futex, (long)mutex, FUTEX_WAIT_PRIVATE)) {
        pthread_mutex_lock(mutex);
        return;
    }
    while (pthread_mutex_trylock(mutex) != 0)
        os_sleep(10 * MICROSECOND);
}

void aio_unlock(pthread_mutex_t *mutex)
{
    assert(locks_held > 0);
    pthread_mutex_unlock(mutex);
    locks_held--;
}

bool aio_thread_is_inside(void)
{
    return locks_held != 0;
}

void *pool_take(struct pool *pool, size_t element_size)
{
    void *element = pool->returned;

    if (element != NULL) {
        memcpy(&pool->returned, element, sizeof pool->returned);
    } else if (pool->unused != pool->end) {
        element = pool->unused;
        pool->unused += element_size;
    }
    return element;
}

void pool_return(struct pool *pool, void *element)
{
    memcpy(element, &pool->returned, sizeof pool->returned);
    pool->returned = element;
}

void aio_wake_callers(struct aio_context *context)
{
    if (context->callers > 0) {
        context->event_sequence++;
        os_futex_wake(&context->event_sequence, INT_MAX);
    }
}

void aio_wake_reaper(struct aio_context *context)
{
    if (context->reaper_place == REAPER_ON_CHANNEL)
        channel_wake(process.domain.region, context->channel);
}
