/* The state of one AIO context, shared by the aio_*.c files.
 *
 * Locks are taken in the order `sending`, `lock`, the domain's. Nothing here depends on the
 * domain for correctness: a ticket only says when to send. */
#ifndef RWSCHED_ENTRY_AIO_CONTEXT_H
#define RWSCHED_ENTRY_AIO_CONTEXT_H

#include "domain/admission.h"
#include "entry/aio/aio.h"
#include "sched/split.h"

#include <pthread.h>

enum {
    AIO_BATCH = 32,
    AIO_SPARE_PARTS = 512,
    AIO_SHORT_VECTOR = 8,
    IOCB_HAS_EVENTFD = 1,
    NO_FD = -1,
    EVERY_FD = -2,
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
    struct aio_part *next;
    struct part span;
    uint64_t start; /* within the request */
    struct demand demand;
    struct request_id id;
    struct grant grant;
    bool is_granted;
    bool is_whole;
    bool is_last;
};

struct aio_notice {
    struct fd_entry *pinned; /* or NULL */
    uint64_t identity;
    int fd; /* or NO_FD */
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
    struct aio_request *next;
    enum aio_kind kind;
    struct route route;
    struct extent extent;
    struct aio_notice notice;

    /* Once held. */
    bool is_pinned;
    uint64_t identity;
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
 * parts that hold tickets; the rest wait here, so that a deep queue cannot use up the tickets. */
struct aio_queue {
    struct aio_queue *next;
    pthread_t thread;
    uint32_t key;
    uint32_t part_count;
    struct thread_queue turn;
    struct aio_part *parts;
    struct aio_part **parts_end;
    struct aio_request *requests;
    struct aio_request **requests_end;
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
    size_t handle;
    size_t mapped_size;
    uint16_t channel;
    bool is_dead;

    uint32_t outstanding; /* accepted and not yet posted */
    uint32_t polls;
    _Atomic uint32_t held;      /* requests that the kernel has not been given in full */
    _Atomic uint32_t in_kernel; /* parts */
    int32_t spare_slots; /* the kernel's, beyond those promised to the program and not in use */
    uint32_t interruptions;
    struct aio_queue *queues;
    struct aio_part *ready; /* granted, but the kernel had no room */

    const void *reaper; /* that thread's token, or NULL */
    _Atomic enum reaper_place reaper_place;
    uint32_t callers; /* in io_getevents, and waiting for the reaper */
    _Atomic uint32_t event_sequence;

    pthread_t helper;
    enum helper_state helper_state;
    _Atomic uint32_t helper_sequence;
    bool callers_reap; /* the program has been asking in good time, so the helper stands by */
    uint32_t submissions;
    uint32_t getevents_calls;

    struct aio_request *requests;
    struct pool request_pool;
    struct pool queue_pool;
    struct pool part_pool;
};

/* aio_context.c */
void aio_release(struct aio_context *context);
void aio_lock(pthread_mutex_t *mutex);
void aio_unlock(pthread_mutex_t *mutex);
bool aio_thread_is_inside(void);

/* NULL when exhausted. An element must be at least as large as a pointer, which it starts with
 * while it is free. */
void *pool_take(struct pool *pool, size_t element_size);
void pool_return(struct pool *pool, void *element);

/* aio_kernel.c */

/* Returns how many the kernel took, or -errno. Those it took must not be touched again. */
long aio_kernel_send(struct aio_context *context, struct aio_part *const *parts, size_t count);

/* Whether the kernel would accept the descriptors, flags and priority of a read or write. */
bool aio_kernel_would_accept(struct aio_context *context, const struct iocb *iocb,
                             enum direction dir);

/* Ends the reaper's wait in the kernel. `fd` is any that is open. */
void aio_kernel_interrupt(struct aio_context *context, int fd);

long aio_kernel_cancel(struct aio_context *context, struct iocb *iocb, struct io_event *event);
long aio_kernel_destroy(struct aio_context *context);

/* aio_event.c */

struct aio_notices {
    struct aio_notice notices[AIO_BATCH];
    size_t count;
};

/* Under the lock. NULL if the ring might not have room for its event. */
struct aio_request *aio_request_new(struct aio_context *context);
void aio_request_free(struct aio_context *context, struct aio_request *request);

/* Under the lock, for at most AIO_BATCH parts before aio_notify. */
void aio_part_done(struct aio_context *context, struct aio_part *part, long result,
                   struct aio_notices *notices);

/* Without the lock. Signals the program's eventfds. */
void aio_notify(struct aio_notices *notices);

/* Under the lock. Returns how many it moved to `events`, or -EFAULT. */
long aio_take_events(struct aio_context *context, struct io_event *events, long at_most);

/* aio_queue.c */

/* Under the lock. `first` is its only part, if that has a ticket already. */
void aio_hold(struct aio_context *context, struct aio_request *request, struct aio_part *first);
struct aio_queue *aio_queue_for(struct aio_context *context, const struct demand *demand);

/* Sends what has been granted, and all for `forced_fd`. Returns a waiting ticket, if any. */
struct request_id aio_dispatch(struct aio_context *context, int forced_fd);

/* Whether a held request touches the same bytes, and one of the two writes. */
bool aio_conflicts_with_held(struct aio_context *context, const struct aio_request *request);

/* aio_reap.c */

/* Under the lock. */
bool aio_become_reaper(struct aio_context *context);
void aio_leave_reaping(struct aio_context *context);
void aio_wake_callers(struct aio_context *context);

/* As the reaper, without the lock: sends, waits once, and posts. Returns -EINTR after a signal. */
int aio_reap(struct aio_context *context, uint64_t deadline, const sigset_t *signal_mask);

/* Sends all that is held; and waits for the results too, if asked. Gives up after some seconds. */
void aio_drain(struct aio_context *context, bool wants_results);

/* aio_helper.c */

/* Under the lock. Makes sure that the helper will look soon. Returns false if it cannot start. */
bool aio_ensure_helper(struct aio_context *context);

/* Without the lock. Wakes the helper wherever it waits. `fd` is any open file. */
void aio_interrupt_helper(struct aio_context *context, int fd);

/* Without the lock, once the context is dead. */
void aio_join_helper(struct aio_context *context);

#endif
