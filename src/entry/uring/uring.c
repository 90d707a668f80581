#include "entry/uring/uring.h"

#include "cache/accounting.h"
#include "cache/writeback.h"
#include "call/split.h"
#include "entry/closing.h"
#include "entry/submission.h"
#include "os/log.h"
#include "process/process.h"
#include "process/user_memory.h"

enum {
    LINKS = IOSQE_IO_LINK | IOSQE_IO_HARDLINK,
    PLAIN_FLAGS = IOSQE_FIXED_FILE | IOSQE_ASYNC,
    /* The fields from here on are 0 in a plain transfer. */
    PLAIN_SIZE = offsetof(struct io_uring_sqe, user_data) + sizeof(uint64_t),
    /* Where an entry that makes a file gives its index among the registered ones, plus 1. */
    FILE_INDEX_AT = 44,
    MOST_UNFINISHED = 32,
};

/* This thread's buffered writes whose writeback has not been started, oldest first. */
static THREAD_LOCAL struct {
    unsigned first;
    unsigned end;
    const struct ring *ring; /* only compared */
    struct unfinished {
        int fd;
        unsigned index; /* of its entry */
        int64_t offset;
        uint32_t length;
        uint16_t generation;
    } writes[MOST_UNFINISHED];
} unfinished;

struct batch {
    const struct uring_call *call;
    unsigned next;
    int submitted;
    uint64_t paid; /* bytes that have not gone yet */
    bool may_cut;  /* before the next entry */
    bool follows_link;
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
        accounting_disown_strays(chosen == URING_SCHEDULE ? ESCAPE_RAW_URING : ESCAPE_ASKED_FOR);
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
    const bool is_fixed_vector = opcode == OP_READV_FIXED || opcode == OP_WRITEV_FIXED;
    const bool is_vector =
        is_fixed_vector || opcode == IORING_OP_READV || opcode == IORING_OP_WRITEV;
    const bool is_fixed =
        is_fixed_vector || opcode == IORING_OP_READ_FIXED || opcode == IORING_OP_WRITE_FIXED;
    const bool reads = opcode == IORING_OP_READ || opcode == IORING_OP_READV ||
                       opcode == IORING_OP_READ_FIXED || opcode == OP_READV_FIXED;
    void *const address = word_as_pointer((long)entry->addr);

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
    batch->submitted =
        result < 0 && batch->submitted == 0 ? result : batch->submitted + (result > 0 ? result : 0);
    batch->paid = 0;
    batch->may_cut = false;
    return result == count;
}

static void finish_oldest_write(void)
{
    const struct unfinished write = unfinished.writes[unfinished.first++ % MOST_UNFINISHED];
    struct route route;

    if (classify(write.fd, OP_WRITE, write.length, &route) &&
        route.state.generation == write.generation)
        submission_note_written(&route, write.offset, write.length);
}

/* Writes need not complete in order. Writeback that starts too soon only misses their pages. */
static void finish_writes(const struct ring *ring)
{
    while (
        unfinished.first != unfinished.end &&
        (unfinished.ring != ring ||
         (int)(*ring->completed - unfinished.writes[unfinished.first % MOST_UNFINISHED].index) > 0))
        finish_oldest_write();
    unfinished.ring = ring;
}

/* Returns false if the call is over. */
static bool pay_for_transfer(struct batch *batch, const struct transfer_entry *transfer)
{
    const struct route *const route = &transfer->route;
    const struct extent *const extent = &transfer->extent;

    if (batch->may_cut && submission_is_paced(route) && batch->paid + extent->length > MIN_PART &&
        !cut(batch))
        return false;
    batch->paid += extent->length;
    finish_writes(batch->call->ring);
    submission_pay(route, extent->offset, extent->length);
    if (!writeback_applies(route) || route_reaches_disk(route))
        return true;
    if (route->fd == NO_DESCRIPTOR) {
        if (route_class_has(route, CLASS_YIELDS))
            WARN_ONCE("buffered writes to a file that only a ring has open cannot yield; give the "
                      "command a limit too");
        return true;
    }
    if (unfinished.end - unfinished.first == MOST_UNFINISHED)
        finish_oldest_write();
    unfinished.writes[unfinished.end++ % MOST_UNFINISHED] = (struct unfinished){
        route->fd, batch->next, extent->offset, (uint32_t)extent->length, route->state.generation};
    return true;
}

static void note_open(const struct ring *ring, const struct io_uring_sqe *entry, unsigned index)
{
    const char *const path = word_as_pointer((long)entry->addr);
    struct route route;
    const bool is_seen = entry->opcode == IORING_OP_OPENAT &&
                         user_can_read_string(path, &(uintptr_t){0}) &&
                         classify_path(entry->fd, path, &route);

    if (is_seen && (entry->open_flags & O_DIRECT))
        route.state.flags |= FD_DIRECT;
    fixed_files_replace(ring, index, is_seen ? &route : NULL);
}

/* Some entries close or replace a file, where our hooks do not see it. */
static void note_other(const struct ring *ring, const struct io_uring_sqe *entry)
{
    const int *const fds = word_as_pointer((long)entry->addr);
    struct route route = {.state.flags = FD_PASSES};
    uint32_t file_index;

    memcpy(&file_index, (const char *)entry + FILE_INDEX_AT, sizeof file_index);
    switch (entry->opcode) {
    case IORING_OP_FSYNC:
    case IORING_OP_SYNC_FILE_RANGE:
        finish_writes(ring);
        if (find_route(ring, entry, &route) && classify_call(&route, OP_SYNC, 0))
            submission_pay_flush(&route);
        break;
    case IORING_OP_FILES_UPDATE:
        if (entry->off < INT32_MAX && user_can_read(fds, entry->len * sizeof *fds))
            fixed_files_update(ring, (unsigned)entry->off, fds, entry->len);
        break;
    case IORING_OP_OPENAT:
    case IORING_OP_OPENAT2:
        if (file_index != 0)
            note_open(ring, entry, file_index - 1);
        break;
    case IORING_OP_ACCEPT:
    case OP_SOCKET:
        fixed_files_replace(ring, file_index - 1, &route);
        break;
    case IORING_OP_CLOSE:
        if (file_index == 0)
            closing_begin_one(entry->fd);
        else
            fixed_files_replace(ring, file_index - 1, NULL);
        break;
    default:
        break;
    }
}

static int submit_scheduled(const struct uring_call *call)
{
    struct ring *const ring = call->ring;
    /* A kernel thread that polls makes the count returned a matter of timing. */
    const bool can_cut = call->submit != NULL && *ring->consumed == *ring->published &&
                         !(ring->flags & IORING_SETUP_SQPOLL);
    struct batch batch = {.call = call};

    for (batch.next = ring->unpublished; batch.next != ring->end; batch.next++) {
        const struct io_uring_sqe entry = *ring_entry(ring, batch.next);
        struct transfer_entry transfer;
        const bool is_transfer = describe(ring, &entry, &transfer);

        if (is_transfer && !pay_for_transfer(&batch, &transfer))
            return batch.submitted;
        if (!is_transfer)
            note_other(ring, &entry);
        batch.may_cut = can_cut && is_transfer && transfer.is_plain && !batch.follows_link;
        batch.follows_link = (entry.flags & LINKS) != 0;
    }

    const int result = (int)next_call(&call->next);

    finish_writes(ring);
    return batch.submitted == 0 ? result : batch.submitted + (result > 0 ? result : 0);
}

int uring_submit(const struct uring_call *call)
{
    const struct ring *const ring = call->ring;

    if (liburing_is_known() && ring->unpublished != ring->end && policy() == URING_SCHEDULE) {
        if (!(ring->flags & ~(unsigned)RING_KNOWN_FLAGS))
            return submit_scheduled(call);
        uring_is_allowed(false);
    }
    return (int)next_call(&call->next);
}
