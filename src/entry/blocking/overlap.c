#include "entry/blocking/overlap.h"

#include "os/filter.h"
#include "process/process.h"
#include "sched/cache_flush.h"
#include "sched/pieces.h"

#include <errno.h>
#include <linux/aio_abi.h>

enum {
    MOST_IN_FLIGHT = 32,
    PARTS_PER_WINDOW = 3,
};

/* One is enough, since the calls of several threads overlap by themselves. */
static aio_context_t context;
static _Atomic bool is_taken;
static _Atomic bool is_unavailable;

struct flight {
    uint64_t sent;
    uint64_t first_failure; /* or NEVER */
    uint32_t in_flight;
};

bool overlap_suits(const struct route *route, const struct extent *extent)
{
    struct stat status;

    if (!route_class_has(route, CLASS_YIELDS) || !route_has(route, FD_DIRECT) ||
        !route_has(route, FD_COUNTED) || extent->count != 1 || extent->flags != 0 ||
        extent->length == MAX_TRANSFER || is_taken || is_unavailable ||
        device_at(process_scheduler(), route->lane)->is_unreadable ||
        pieces_stride(route).is_burst || process_is_vfork_child() ||
        !filter_allows(SYS_io_submit, 0) || !filter_allows(SYS_io_getevents, 0) ||
        os_fstat(route->fd, &status) != 0)
        return false;

    /* If a part failed, a later one that extended the file would leave a hole. */
    return route->dir == DIR_READ || !extent_extends(extent, route->fd, &status);
}

/* A signal handler may never return, and must then find the count right. */
static void block_signals(sigset_t *saved)
{
    sigset_t all;

    sigfillset(&all);
    sigdelset(&all, SIGBUS);
    os_change_signal_mask(SIG_BLOCK, &all, saved);
}

static void reap(struct flight *flight, uint32_t least)
{
    struct io_event events[MOST_IN_FLIGHT] = {{0}};
    sigset_t saved;

    block_signals(&saved);

    const long count =
        os_syscall(SYS_io_getevents, (long)context, least, MOST_IN_FLIGHT, (long)events);

    /* A signal handler has forked, and this is the child. */
    if (count < 0 && count != -EINTR) {
        flight->first_failure = 0;
        flight->in_flight = 0;
    }
    for (long i = 0; i < count; i++) {
        if (events[i].res != (uint32_t)events[i].data)
            flight->first_failure = min_u64(flight->first_failure, events[i].data >> 32);
        flight->in_flight--;
    }
    os_change_signal_mask(SIG_SETMASK, &saved, NULL);
}

/* The buffer is the program's again once the call is over, however it ends. */
static void land(void *argument)
{
    struct flight *const flight = argument;

    while (flight->in_flight != 0)
        reap(flight, flight->in_flight);
    is_taken = false;
}

static bool submit(const struct call *call, struct flight *flight, const struct iovec *buffer,
                   int64_t offset, uint64_t length)
{
    struct iocb iocb = {
        .aio_data = flight->sent << 32 | length,
        .aio_lio_opcode = call->route.dir == DIR_READ ? IOCB_CMD_PREAD : IOCB_CMD_PWRITE,
        .aio_fildes = (uint32_t)call->route.fd,
        .aio_buf = (uintptr_t)buffer->iov_base + flight->sent,
        .aio_nbytes = length,
        .aio_offset = offset + (int64_t)flight->sent,
    };
    struct iocb *const list[] = {&iocb};

    return !call->was_given_up && !call_lost_descriptor(call) &&
           os_syscall(SYS_io_submit, (long)context, 1, (long)list) == 1;
}

/* The disk drains at the end of each call, and few large parts refill it sooner than many small. */
static uint64_t part_size(const struct route *route)
{
    const struct stride stride = pieces_stride(route);

    return min_u64(split_wanted_size(route),
                   max_u64(stride.piece, stride.window / PARTS_PER_WINDOW / MIN_PART * MIN_PART));
}

static void send_part(struct call *call, struct flight *flight, const struct iovec *buffer,
                      int64_t offset)
{
    const struct route *const route = &call->route;
    const uint64_t length = min_u64(part_size(route), buffer->iov_len - flight->sent);
    struct demand demand = route_demand(route, (struct ticket){(uint32_t)length, 1});
    sigset_t saved;

    /* It holds no lease, which this thread could not give back while it waits for the next. */
    demand.is_debt = true;
    call_acquire(call, demand);
    permit_done(&process.domain, &call->permit, (struct completion){.bytes = ALL_BYTES});
    block_signals(&saved);
    if (submit(call, flight, buffer, offset, length)) {
        flight->in_flight++;
        flight->sent += length;
        call->outcome.parts++;
    } else {
        flight->first_failure = min_u64(flight->first_failure, flight->sent);
    }
    os_change_signal_mask(SIG_SETMASK, &saved, NULL);
}

uint64_t overlap_run(struct call *call, const struct iovec *buffer, int64_t offset)
{
    const uint64_t began = quick_now();
    struct flight flight = {.first_failure = NEVER};
    unwind_guard guard;

    if (atomic_exchange(&is_taken, true))
        return 0;
    unwind_push(&guard, land, &flight);
    if (context == 0 && os_syscall(SYS_io_setup, MOST_IN_FLIGHT, (long)&context) != 0)
        is_unavailable = true;
    while (!is_unavailable && flight.sent < buffer->iov_len && flight.first_failure == NEVER &&
           !call_is_urgent(call)) {
        send_part(call, &flight, buffer, offset);
        cache_flush_after_write(&call->route);
        if (flight.in_flight == MOST_IN_FLIGHT)
            reap(&flight, 1);
    }
    unwind_pop(&guard, true);
    call->outcome.disk_time += subtract_or_zero(quick_now(), began + call->outcome.queue_time);
    return min_u64(flight.sent, flight.first_failure);
}

void overlap_after_fork(void)
{
    context = 0;
    is_taken = false;
}
