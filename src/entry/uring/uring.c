#include "entry/uring/uring.h"

#include "entry/uring/fixed_files.h"
#include "os/filter.h"
#include "os/log.h"
#include "process/process.h"
#include "sched/closing.h"
#include "sched/page_cache.h"
#include "sched/pieces.h"
#include "sched/split.h"
#include "sched/submission.h"
#include "sched/writeback.h"

#include <errno.h>

enum {
    LINKS = IOSQE_IO_LINK | IOSQE_IO_HARDLINK,
    PLAIN_FLAGS = IOSQE_FIXED_FILE | IOSQE_ASYNC,
    /* The fields from here on are 0 in a plain transfer. */
    PLAIN_SIZE = offsetof(struct io_uring_sqe, user_data) + sizeof(uint64_t),
    /* Where an entry that makes a file gives its index among the registered ones, plus 1. */
    FILE_INDEX_AT = 44,
    MOST_REPLACED = 32,
    /* A shorter request would idle the disk for longer by going alone than it holds others up. */
    PIECES_WORTH_SPLITTING = 4,
};

/* After such an entry, the kernel starts no other until all before it are done. */
static _Atomic bool has_drained;

struct batch {
    const struct uring_call *call;
    unsigned next;
    int submitted;
    uint64_t paid; /* bytes that have not gone yet */
    bool may_cut;  /* before the next entry */
    bool follows_link;
    bool is_all_done; /* no entry before the next is still to be started */
    size_t replaced_count;
    struct {
        unsigned index;
        struct io_uring_sqe entry;
    } replaced[MOST_REPLACED];
};

struct transfer_entry {
    struct route route;
    struct iovec buffer;
    struct extent extent;
    bool is_plain; /* the kernel will accept it, and nothing depends on it */
};

static enum uring_policy policy(void)
{
    classify_follow_rules();
    return process_is_active() ? (enum uring_policy)process.options[OPTION_URING] : URING_IGNORE;
}

bool uring_is_allowed(bool is_seen)
{
    const enum uring_policy chosen = policy();

    if (chosen == URING_WARN || (chosen == URING_SCHEDULE && !is_seen))
        WARN_ONCE("the program uses io_uring, whose I/O is not scheduled; %s, 'option uring=deny' "
                  "makes it fall back, and 'option uring=ignore' silences this",
                  is_seen ? "'option uring=schedule' covers it"
                          : "'rwsched run --supervise=always' covers it");
    if (process_is_active() && chosen != URING_DENY && (chosen != URING_SCHEDULE || !is_seen))
        page_cache_disown_strays(chosen == URING_SCHEDULE ? ESCAPE_RAW_URING : ESCAPE_ASKED_FOR);
    return chosen != URING_DENY;
}

static bool find_route(const struct ring *ring, const struct io_uring_sqe *entry,
                       struct route *route)
{
    return entry->flags & IOSQE_FIXED_FILE ? fixed_files_route(ring, (unsigned)entry->fd, route)
                                           : entry->fd >= 0 && classify_file(entry->fd, route);
}

static bool has_only_plain_fields(const struct io_uring_sqe *entry)
{
    static const char zeros[sizeof *entry - PLAIN_SIZE];

    return (entry->flags & ~PLAIN_FLAGS) == 0 && entry->ioprio == 0 && entry->rw_flags == 0 &&
           memcmp((const char *)entry + PLAIN_SIZE, zeros, sizeof zeros) == 0;
}

/* Returns false unless it reads or writes a scheduled file. */
static bool describe(const struct ring *ring, const struct io_uring_sqe *entry,
                     struct transfer_entry *transfer)
{
    const uint8_t opcode = entry->opcode;
    const bool is_vector = opcode == IORING_OP_READV || opcode == IORING_OP_WRITEV;
    const bool is_fixed = opcode == IORING_OP_READ_FIXED || opcode == IORING_OP_WRITE_FIXED;
    const bool reads =
        opcode == IORING_OP_READ || opcode == IORING_OP_READV || opcode == IORING_OP_READ_FIXED;
    /* NOLINTNEXTLINE(performance-no-int-to-ptr): the field is a pointer */
    void *const address = (void *)(uintptr_t)entry->addr;

    if (!(is_vector || is_fixed || reads || opcode == IORING_OP_WRITE) ||
        !find_route(ring, entry, &transfer->route))
        return false;
    transfer->buffer = (struct iovec){address, entry->len};
    transfer->extent = (struct extent){.segments = is_vector ? address : &transfer->buffer,
                                       .count = is_vector ? entry->len : 1,
                                       .offset = (int64_t)entry->off};
    if (!(is_vector ? extent_measure_vector : extent_measure)(&transfer->extent) ||
        transfer->extent.length == 0)
        return false;
    transfer->is_plain = !is_fixed && !(ring->flags & IORING_SETUP_R_DISABLED) &&
                         has_only_plain_fields(entry) && extent_is_in_user_space(&transfer->extent);
    return classify_call(&transfer->route, reads ? OP_READ : OP_WRITE, transfer->extent.length);
}

/* A program may fill its entries in once, and change only some fields afterwards. */
static void restore_consumed(struct batch *batch)
{
    const struct ring *const ring = batch->call->ring;

    for (size_t i = 0; i < batch->replaced_count; i++) {
        if ((int)(*ring->consumed - batch->replaced[i].index) > 0)
            *ring_entry(ring, batch->replaced[i].index) = batch->replaced[i].entry;
    }
    batch->replaced_count = 0;
}

/* Submits the entries before the next. Returns false if the kernel stopped short, as it would have
 * with them all; `submitted` is then the result. */
static bool cut(struct batch *batch)
{
    struct ring *const ring = batch->call->ring;
    const unsigned end = ring->end;
    const int count = (int)(batch->next - ring->unpublished);

    ring->end = batch->next;

    /* NOLINTNEXTLINE(clang-analyzer-core.CallAndMessage): without it, `may_cut` is never set */
    const int result = batch->call->submit(ring);

    ring->end = end;
    restore_consumed(batch);
    batch->submitted =
        result < 0 && batch->submitted == 0 ? result : batch->submitted + (result > 0 ? result : 0);
    batch->paid = 0;
    batch->may_cut = false;
    batch->is_all_done = true;
    return result == count;
}

static bool needs_blocking_call(const struct route *route, uint64_t length)
{
    if (!route_reaches_disk(route))
        return writeback_applies(route) && route_has(route, FD_COUNTED);
    return route_class_has(route, CLASS_FLOODS_YIELD) &&
           length > (uint64_t)PIECES_WORTH_SPLITTING * pieces_stride(route).piece;
}

/* It must be harmless to repeat, since the kernel is left to report any failure. */
static bool may_replace(const struct batch *batch, const struct transfer_entry *transfer)
{
    const struct ring *const ring = batch->call->ring;
    const struct route *const route = &transfer->route;

    return transfer->is_plain && batch->is_all_done && !batch->follows_link && !has_drained &&
           batch->replaced_count < MOST_REPLACED && (ring->features & RING_HAS_LINUX_6_12) &&
           !(ring->flags & IORING_SETUP_IOPOLL) && route->fd != NO_DESCRIPTOR &&
           transfer->extent.offset != SHARED_OFFSET && route_is_current(route, &(struct stat){0}) &&
           !(os_syscall(SYS_fcntl, route->fd, F_GETFL) & (O_APPEND | O_NONBLOCK)) &&
           !extent_passes_size_limit(&transfer->extent, route) &&
           filter_allows(route->dir == DIR_READ ? SYS_preadv : SYS_pwritev, route->fd);
}

/* Returns whether the entry has become a no-op. */
static bool replace(struct batch *batch, const struct transfer_entry *transfer)
{
    struct io_uring_sqe *const entry = ring_entry(batch->call->ring, batch->next);
    const struct extent *const extent = &transfer->extent;
    const int saved_errno = errno;
    int cancel_state;

    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);

    const ssize_t result = batch->call->transfer(
        transfer->route.dir == DIR_READ ? OP_READ : OP_WRITE, transfer->route.fd, extent->segments,
        (int)extent->count, extent->offset);

    pthread_setcancelstate(cancel_state, NULL);
    errno = saved_errno;
    if (result != (ssize_t)extent->length) {
        page_cache_excuse(&transfer->route, extent->length);
        return false;
    }
    batch->replaced[batch->replaced_count].index = batch->next;
    batch->replaced[batch->replaced_count++].entry = *entry;
    *entry = (struct io_uring_sqe){.opcode = IORING_OP_NOP,
                                   .fd = -1,
                                   .len = (uint32_t)result,
                                   .rw_flags = NOP_GIVES_RESULT,
                                   .user_data = entry->user_data};
    return true;
}

/* Returns false if the call is over. */
static bool pay_for_transfer(struct batch *batch, const struct transfer_entry *transfer)
{
    const struct route *const route = &transfer->route;
    const uint64_t length = transfer->extent.length;
    const bool wants_call = needs_blocking_call(route, length);

    if (batch->may_cut && submission_is_paced(route) &&
        (batch->paid + length > MIN_PART || (wants_call && !batch->is_all_done) ||
         batch->replaced_count == MOST_REPLACED) &&
        !cut(batch))
        return false;
    batch->paid += length;
    if (wants_call && may_replace(batch, transfer)) {
        batch->is_all_done = replace(batch, transfer);
        return true;
    }
    if (wants_call && !route_reaches_disk(route) && route_class_has(route, CLASS_YIELDS))
        WARN_ONCE("some buffered writes through io_uring cannot yield until they are flushed; give "
                  "the command a limit too");
    submission_pay(route, transfer->extent.offset, length);
    batch->is_all_done = false;
    return true;
}

/* Some entries close or replace a file, where our hooks do not see it. */
static void note_other(const struct ring *ring, const struct io_uring_sqe *entry)
{
    const uint8_t opcode = entry->opcode;
    struct route route;
    uint32_t file_index;

    memcpy(&file_index, (const char *)entry + FILE_INDEX_AT, sizeof file_index);
    if (opcode == IORING_OP_FSYNC || opcode == IORING_OP_SYNC_FILE_RANGE) {
        if (find_route(ring, entry, &route) && classify_call(&route, OP_SYNC, 0))
            submission_pay_flush(&route);
    } else if (opcode == IORING_OP_FILES_UPDATE) {
        for (uint32_t i = 0; i < min_u64(entry->len, UINT16_MAX); i++)
            fixed_files_forget_one(ring, (unsigned)entry->off + i);
    } else if (opcode == IORING_OP_CLOSE && file_index == 0) {
        closing_begin_one(entry->fd);
    } else if (opcode != IORING_OP_SPLICE && opcode != IORING_OP_TEE) {
        fixed_files_forget_one(ring, file_index - 1);
    }
}

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static int submit_scheduled(const struct uring_call *call)
{
    struct ring *const ring = call->ring;
    const bool has_no_backlog = *ring->consumed == *ring->published;
    /* A kernel thread that polls makes the count returned a matter of timing. */
    const bool can_cut =
        call->submit != NULL && has_no_backlog && !(ring->flags & IORING_SETUP_SQPOLL);
    struct batch batch;

    memset(&batch, 0, offsetof(struct batch, replaced));
    batch.call = call;
    batch.is_all_done = has_no_backlog;
    for (batch.next = ring->unpublished; batch.next != ring->end; batch.next++) {
        const struct io_uring_sqe entry = *ring_entry(ring, batch.next);
        struct transfer_entry transfer;
        const bool is_transfer = describe(ring, &entry, &transfer);

        if (entry.flags & IOSQE_IO_DRAIN)
            has_drained = true;
        if (is_transfer && !pay_for_transfer(&batch, &transfer))
            return batch.submitted;
        if (!is_transfer) {
            note_other(ring, &entry);
            batch.is_all_done = false;
        }
        batch.may_cut = can_cut && is_transfer && transfer.is_plain && !batch.follows_link;
        batch.follows_link = (entry.flags & LINKS) != 0;
    }

    const int result = call->finish(call);

    restore_consumed(&batch);
    return batch.submitted == 0 ? result : batch.submitted + (result > 0 ? result : 0);
}

int uring_submit(const struct uring_call *call)
{
    const struct ring *const ring = call->ring;

    if (ring->unpublished == ring->end || policy() != URING_SCHEDULE)
        return call->finish(call);
    if (ring->flags & ~(unsigned)RING_KNOWN_FLAGS) {
        uring_is_allowed(false);
        return call->finish(call);
    }
    return submit_scheduled(call);
}
