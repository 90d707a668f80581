/* Making, finding and destroying contexts. */
#include "entry/aio/context.h"

#include "domain/wait_channel.h"
#include "os/log.h"
#include "process/process.h"
#include "process/signals.h"
#include "process/user_memory.h"

#include <errno.h>
#include <fcntl.h>

#define RING_MAGIC UINT32_C(0xa10a10a1)
#define DEPARTURE_POLL (100 * MICROSECOND)

enum {
    MAX_CONTEXTS = 1024,
    FEWEST_SPARE_SLOTS = 1,
    MAX_DEPARTURE_POLLS = 10000,
};

/* Handles are never freed, so a look-up can race with io_destroy and still touch valid memory. */
struct handle {
    _Atomic(io_context_t) id;
    _Atomic(struct aio_context *) context;
};

static struct handle handles[MAX_CONTEXTS];
static struct {
    _Alignas(64) _Atomic uint32_t count;
} users[MAX_CONTEXTS];
static _Atomic size_t handles_end;

/* A thread may be about to pass a real context to the kernel just as another destroys it. No new
 * context may get that address until the thread has left. */
static pthread_rwlock_t addresses = PTHREAD_RWLOCK_INITIALIZER;

static THREAD_LOCAL volatile unsigned locks_held;

void aio_lock(pthread_mutex_t *mutex)
{
    locks_held++;
    pthread_mutex_lock(mutex);
}

void aio_unlock(pthread_mutex_t *mutex)
{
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

static struct pool carve_pool(char **memory, size_t size)
{
    *memory += size;
    return (struct pool){.unused = *memory - size, .end = *memory};
}

/* Parts must leave the kernel room for all the requests that the program set up for. Only half of
 * its ring is sure to be usable, since each CPU keeps some slots to itself. */
static int32_t count_spare_slots(size_t ring_size, unsigned promised)
{
    return (int32_t)max_u64(subtract_or_zero((ring_size - 1) / 2, promised), FEWEST_SPARE_SLOTS);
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

/* Under the write lock on `addresses`. */
static bool register_context(struct aio_context *context)
{
    size_t index = 0;

    while (index < MAX_CONTEXTS && handles[index].context != NULL)
        index++;
    if (index == MAX_CONTEXTS)
        return false;

    context->handle = index;
    aio_lock(&context->lock);

    const bool has_helper = aio_ensure_helper(context);

    aio_unlock(&context->lock);
    if (!has_helper)
        return false;
    handles[index].context = context;
    users[index].count = 1;
    handles[index].id = (io_context_t)context->ring;
    handles_end = max_u64(handles_end, index + 1);
    return true;
}

long aio_setup(unsigned events, io_context_t *id)
{
    if (!process_is_active() || process_option(OPTION_AIO) == AIO_BYPASS ||
        aio_thread_is_inside() || process_is_vfork_child())
        return os_syscall(SYS_io_setup, events, (long)id);

    const int saved_errno = errno;

    signals_start_deferring();
    signals_defer();
    pthread_rwlock_wrlock(&addresses);

    const long result = os_syscall(SYS_io_setup, events, (long)id);
    struct aio_context *const context = result == 0 ? context_new(*id, events) : NULL;

    if (context != NULL && register_context(context)) {
        *id = (io_context_t)context->ring;
    } else if (result == 0) {
        if (context != NULL)
            os_unmap(context->ring, context->mapped_size);
        log_line(LOG_WARN,
                 "no memory, thread or handle for an AIO context; its I/O is not scheduled");
    }
    pthread_rwlock_unlock(&addresses);
    signals_resume();
    errno = saved_errno;
    return result;
}

static struct aio_context *acquire_handle(size_t index, io_context_t id)
{
    uint32_t count = users[index].count;

    signals_defer();
    do {
        if (count == 0) {
            signals_resume();
            return NULL;
        }
    } while (!atomic_compare_exchange_weak(&users[index].count, &count, count + 1));

    struct aio_context *const context = handles[index].context;

    if (handles[index].id == id)
        return context;
    aio_release(context);
    return NULL;
}

struct aio_context *aio_acquire(io_context_t id)
{
    const size_t end = id != NULL ? handles_end : 0;

    for (size_t index = 0; index < end; index++) {
        if (atomic_load_explicit(&handles[index].id, memory_order_relaxed) == id)
            return acquire_handle(index, id);
    }
    return NULL;
}

static void context_free(struct aio_context *context)
{
    const size_t index = context->handle;

    for (struct aio_request *request = context->requests;
         (char *)request != context->request_pool.unused; request++) {
        if (request->user_iocb != NULL)
            aio_request_free(context, request);
    }
    os_unmap(context->ring, context->mapped_size);
    handles[index].context = NULL;
}

void aio_release(struct aio_context *context)
{
    if (--users[context->handle].count == 0)
        context_free(context);
    signals_resume();
}

long aio_destroy(struct aio_context *context)
{
    io_context_t id = (io_context_t)context->ring;

    if (aio_thread_is_inside() ||
        !atomic_compare_exchange_strong(&handles[context->handle].id, &id, NULL)) {
        aio_release(context);
        return -EINVAL;
    }
    aio_drain(context, true);

    pthread_rwlock_rdlock(&addresses);
    aio_lock(&context->lock);
    context->is_dead = true;
    aio_wake_callers(context);
    aio_unlock(&context->lock);
    channel_wake(process.domain.region, context->channel);

    const long result = aio_kernel_destroy(context);

    aio_join_helper(context);
    for (unsigned poll = 0; poll < MAX_DEPARTURE_POLLS && users[context->handle].count > 2; poll++)
        os_sleep(DEPARTURE_POLL);
    pthread_rwlock_unlock(&addresses);

    users[context->handle].count--; /* the one that io_setup took */
    aio_release(context);
    return result;
}

long aio_cancel(struct aio_context *context, struct iocb *iocb, struct io_event *event)
{
    long result = user_can_read(iocb, sizeof *iocb) ? -EINVAL : -EFAULT;

    /* The kernel cannot cancel I/O on a file or a disk, so neither do we when it is held. */
    if (result == -EINVAL && iocb->key == 0 && !aio_thread_is_inside()) {
        aio_lock(&context->lock);
        for (struct aio_request *request = context->requests;
             (char *)request != context->request_pool.unused && result == -EINVAL; request++) {
            if (request->user_iocb == iocb && request->kind != AIO_TRANSFER && !context->is_dead)
                result = aio_kernel_cancel(context, &request->iocb, event);
        }
        aio_unlock(&context->lock);
    }
    aio_release(context);
    return result;
}

bool aio_is_in_use(void)
{
    return handles_end != 0;
}

static void for_each_context(void (*visit)(struct aio_context *, int), int fd)
{
    for (size_t index = 0; index < handles_end; index++) {
        io_context_t id = handles[index].id;
        struct aio_context *const context = id != NULL ? acquire_handle(index, id) : NULL;

        if (context != NULL) {
            visit(context, fd);
            aio_release(context);
        }
    }
}

static void send_held(struct aio_context *context, int fd)
{
    if (fd == EVERY_FD)
        aio_drain(context, false);
    else if (context->held != 0)
        aio_dispatch(context, fd);
}

bool aio_send_held(int fd)
{
    if (aio_thread_is_inside())
        return false;
    for_each_context(send_held, fd);
    return true;
}

void aio_send_everything(void)
{
    aio_send_held(EVERY_FD);
}

void aio_interrupt_helpers(void)
{
    const int fd = aio_is_in_use() && !aio_thread_is_inside()
                       ? (int)os_syscall(SYS_openat, AT_FDCWD, (long)"/", O_RDONLY | O_CLOEXEC)
                       : NO_FD;

    if (fd >= 0) {
        for_each_context(aio_interrupt_helper, fd);
        os_close(fd);
    }
}

/* The rings stay mapped, as the kernel's do, and the kernel refuses them as contexts. */
void aio_after_fork(void)
{
    for (size_t index = 0; index < handles_end; index++) {
        handles[index].id = NULL;
        handles[index].context = NULL;
        users[index].count = 0;
    }
    handles_end = 0;
    addresses = (pthread_rwlock_t)PTHREAD_RWLOCK_INITIALIZER;
}
