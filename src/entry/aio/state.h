/* The state of one AIO context, and its locks and pools.
 *
 * Locks are taken in the order `sending`, `lock`, the domain's. Nothing here depends on the
 * domain for correctness: a permit only says when to send. */
#ifndef RWSCHED_ENTRY_AIO_STATE_H
#define RWSCHED_ENTRY_AIO_STATE_H

#include "call/split.h"
#include "domain/permit.h"
#include "entry/aio/aio.h"

#include <pthread.h>

enum {
    AIO_BATCH = 32,
    AIO_SPARE_PARTS = 512,
    AIO_SHORT_VECTOR = 8,
    IOCB_HAS_EVENTFD = 1,
    IOCB_HAS_PRIORITY = 2,
    NO_FD = -1,
};

/* The kernel's layout. Programs read events from it and advance `head` themselves. */
struct aio_ring {
    uint32_t id;
    uint32_t size;
    _Atomic uint32_t head;
    _Atomic uint32_t tail;
    uint32_t magic;
    uint32_t compatible_features;
    uint32_t incompatible_features;
    uint32_t header_length;
    struct io_event events[];
};

/* One iocb as the kernel sees it. Its address is that iocb's `data`. */
struct aio_part {
    struct aio_request *request;
    struct aio_part *prev, *next;
    struct part span;
    uint64_t start; /* within the request */
    struct permit permit;
    bool is_whole;
    bool is_last;
};

/* The eventfd to signal when a request's event is in the ring. */
struct aio_notice {
    struct fd_entry *pinned; /* or NULL */
    uint64_t identity;
    int fd;       /* or NO_FD */
    bool is_copy; /* ours, made when the program closed its own */
};

enum aio_kind {
    AIO_UNSCHEDULED,
    AIO_TRANSFER,
    AIO_FLUSH,
    AIO_POLL, /* may never complete, so nothing waits for it */
};

/* One iocb as the program sees it. */
struct aio_request {
    struct iocb iocb;
    struct iocb *user_iocb; /* NULL while this is free */
    void *user_data;
    struct aio_request *prev, *next;
    _Atomic enum aio_kind kind; /* settled outside the lock, for all but polls */
    struct route route;
    struct extent extent;
    struct aio_notice notice;

    pthread_t thread;
    uint32_t serial; /* tells one use of this struct from the next */

    /* Once held. */
    bool is_held;
    bool is_pinned;
    bool has_begun; /* a part has left its queue for the kernel */
    uint64_t identity;
    uint64_t file_size; /* when it was submitted */
    struct iovec short_vector[AIO_SHORT_VECTOR];
    struct iovec *vector; /* our copy: the short one or a mapping, as malloc is not signal-safe */
    struct splitter uncut;
    uint64_t part_size;

    uint32_t open_parts;
    uint64_t stopped_at; /* the first byte known not to have been transferred, or NEVER */
    long error;          /* what stopped it there, if anything */
    unsigned long result2;
    uint64_t arrived;
    struct outcome outcome;
    struct aio_part last_part;
};

/* One thread's held requests for one class, device and direction. The oldest have been cut into
 * parts that are queued in the domain; the rest wait here, so that a deep queue cannot use up the
 * domain's request slots. */
struct aio_queue {
    struct aio_queue *next;
    pthread_t thread;
    uint32_t key;
    uint32_t part_count;
    struct thread_queue turn;
    struct aio_part *parts;
    struct aio_request *requests;
};

/* At most one thread at a time, the reaper, waits for the kernel's events. */
enum reaper_place {
    REAPER_AWAKE,
    REAPER_ON_CHANNEL,
    REAPER_IN_KERNEL_BRIEFLY,
    REAPER_IN_KERNEL,
};

enum helper_state {
    HELPER_ABSENT,
    HELPER_GONE,            /* and still to be joined */
    HELPER_ASLEEP_FOR_GOOD, /* a caller is reaping what is outstanding */
    HELPER_ASLEEP,
    HELPER_TICKING,
    HELPER_WORKING,
};

/* Hands out the elements of an array, and touches only as many as are needed at once. */
struct pool {
    char *unused;
    char *end;
    void *returned;
};

struct aio_context {
    pthread_mutex_t sending; /* held from taking parts off a queue until the kernel has them */
    pthread_mutex_t lock;
    io_context_t real;
    struct aio_ring *ring;
    uint32_t ring_size;
    uint32_t ring_tail;
    struct registry_entry *entry;
    size_t mapped_size;
    uint16_t channel;
    bool is_dead;

    uint32_t outstanding; /* accepted and not yet posted */
    uint32_t polls;
    _Atomic uint32_t held;      /* requests that the kernel lacks some of */
    _Atomic uint32_t in_kernel; /* parts */
    int32_t spare_slots; /* the kernel's, beyond those promised to the program and not in use */
    uint32_t interruptions;
    struct aio_queue *queues;
    struct aio_part *ready; /* granted, but the kernel had no room */

    _Atomic(const void *) reaper; /* that thread's token, or NULL */
    _Atomic enum reaper_place reaper_place;
    uint32_t callers; /* in io_getevents, and waiting for the reaper */
    _Atomic uint32_t event_sequence;

    pthread_t helper;
    pid_t helper_id;
    enum helper_state helper_state;
    bool helper_must_end;
    _Atomic uint32_t helper_sequence;
    bool callers_reap; /* the program has been asking in good time, so the helper stands by */
    uint32_t submissions;
    uint32_t getevents_calls;

    struct aio_request *requests;
    struct pool request_pool;
    struct pool queue_pool;
    struct pool part_pool;
};

/* Under the lock. Goes through the requests that have been accepted and not yet posted. */
#define FOR_EACH_REQUEST(context, request)                                                         \
    for (struct aio_request *request = (context)->requests;                                        \
         (char *)request != (context)->request_pool.unused; request++)                             \
        if (request->user_iocb != NULL)

void aio_lock(pthread_mutex_t *mutex);
void aio_unlock(pthread_mutex_t *mutex);

/* Whether this thread holds either lock of any context, as a signal handler may find. */
bool aio_thread_is_inside(void);

/* NULL when exhausted. An element must be at least as large as a pointer, which it starts with
 * while it is free. */
void *pool_take(struct pool *pool, size_t element_size);
void pool_return(struct pool *pool, void *element);

/* Under the lock. Makes the threads that wait in io_getevents look at the ring. */
void aio_wake_callers(struct aio_context *context);

/* Wakes a reaper that waits for grants, because there are now parts in the kernel to wait for. */
void aio_wake_reaper(struct aio_context *context);

/* Ends a use that aio_acquire began. The last one frees the context. */
void aio_release(struct aio_context *context);

/* Does nothing in a signal handler that has interrupted the holder of a context's lock. */
void aio_for_each_context(void (*visit)(struct aio_context *, const void *), const void *argument);

#endif
