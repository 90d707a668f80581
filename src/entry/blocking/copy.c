/* Calls that move bytes from one descriptor to another inside the kernel. */
#include "call/order.h"
#include "call/split.h"
#include "entry/blocking/blocking.h"
#include "entry/step.h"
#include "process/user_memory.h"

#include <errno.h>

struct copy {
    int from;
    int to;
    const off_t *from_offset;
    const off_t *to_offset;
    size_t length;
    struct next_call call;
    size_t length_at; /* among its words */
};

/* Either end may be a pipe, a socket or an unscheduled file. Both are charged afterwards. */
struct end {
    bool is_scheduled;
    struct call call;
    struct step step;
};

#define FOR_EACH_END(end, ends)                                                                    \
    for (struct end *end = (ends); end != (ends) + DIRECTIONS; end++)                              \
        if (end->is_scheduled)

static void open_end(struct end *end, int fd, enum operation operation, size_t length)
{
    struct route route;

    end->is_scheduled = classify(fd, operation, length, &route);
    if (!end->is_scheduled)
        return;
    order_before_any_transfer(&route);
    end->step = (struct step){.offset = SHARED_OFFSET, .may_wait = true};
    call_begin(&end->call, &route);
}

static void close_end(struct end *end, bool has_succeeded)
{
    if (end->is_scheduled && has_succeeded)
        route_count(&end->call.route, &end->call.outcome, route_reaches_disk(&end->call.route));
    if (end->is_scheduled)
        call_end(&end->call);
}

/* Alignment and O_SYNC are each judged or honoured once for the whole call. */
static bool may_split(const struct copy *copy, struct end ends[2])
{
    const off_t *const offset = copy->to_offset;

    FOR_EACH_END (end, ends) {
        if (route_reaches_disk(&end->call.route))
            return false;
    }
    return (ssize_t)copy->length > 0 && (offset == NULL || user_can_read(offset, sizeof *offset)) &&
           step_may_split_copy(
               0, copy->from, copy->to,
               (uint64_t)(offset != NULL ? *offset : os_syscall(SYS_lseek, copy->to, 0, SEEK_CUR)));
}

static uint64_t wanted_part_size(struct end ends[2])
{
    uint64_t size = NO_SPLIT;

    FOR_EACH_END (end, ends)
        size = step_copy_part(&end->call.route, size);
    return size;
}

/* Says what to read ahead. */
static void aim_source(const struct copy *copy, struct end *source, uint64_t length)
{
    const off_t *const offset = copy->from_offset;

    source->step.length = 0;
    if (!source->is_scheduled ||
        !route_class_has(&source->call.route, CLASS_FLOODS_YIELD | CLASS_DROPS) ||
        (offset != NULL && (!user_can_read(offset, sizeof *offset) || *offset < 0)))
        return;
    source->step.offset = offset != NULL ? *offset : SHARED_OFFSET;
    source->step.length = length;
}

/* Returns the result, and sets `is_free` if neither end owed anything. */
static ssize_t copy_part(const struct copy *copy, struct end ends[2], size_t length, bool *is_free)
{
    FOR_EACH_END (end, ends)
        step_before(&end->call, &end->step);

    struct next_call part = copy->call;

    /* The kernel advances the offsets. */
    part.words[copy->length_at] = (long)length;

    const ssize_t result = next_call(&part);

    /* The kernel has just shown that the pointer is good. */
    if (result > 0 && copy->to_offset != NULL)
        ends[1].step.offset = *copy->to_offset - result;
    *is_free = true;
    ends[0].step.ended = ends[1].step.ended = quick_now();
    FOR_EACH_END (end, ends) {
        const bool owes = step_after(&end->call, &end->step, result > 0 ? (uint64_t)result : 0);

        /* What we read ahead ourselves says nothing about what the copy needs. */
        *is_free &= !owes || (end->step.length != 0 && ends[1].is_scheduled);
    }
    return result;
}

static ssize_t copy_in_parts(const struct copy *copy, struct end ends[2], uint64_t part_size)
{
    const int saved_errno = errno;
    const uint64_t total = min_u64(copy->length, MAX_TRANSFER);
    uint64_t size = part_size;
    uint64_t done = 0;
    bool is_free = false;
    bool is_cut_short = false;

    FOR_EACH_END (end, ends)
        call_pin(&end->call);
    for (;;) {
        const uint64_t length = min_u64(size, total - done);
        const bool is_clone = is_free && ends[1].is_scheduled;

        aim_source(copy, &ends[0], is_clone ? 0 : length);

        const ssize_t result = copy_part(copy, ends, length, &is_free);

        if (result < 0 && done == 0)
            return result;
        done += result > 0 ? (uint64_t)result : 0;
        FOR_EACH_END (end, ends)
            is_cut_short |= end->call.was_given_up || call_lost_descriptor(&end->call);
        if (result != (ssize_t)length || done == total || is_cut_short)
            break;
        /* So that statistics move during one long copy. */
        FOR_EACH_END (end, ends) {
            counters_add_progress(route_pairs(&end->call.route), end->call.route.dir,
                                  end->call.outcome.bytes);
            end->call.outcome.bytes = 0;
        }
        call_disable_cancel(ends[0].is_scheduled ? &ends[0].call : &ends[1].call);
        part_size = wanted_part_size(ends);
        size = is_free ? min_u64(2 * size, max_u64(part_size, LARGEST_FREE_PART)) : part_size;
    }
    errno = saved_errno;
    return (ssize_t)done;
}

ssize_t copy_run(const struct file_call *form, const struct next_call *call)
{
    const long *const words = call->words;
    const struct copy *const copy = &(struct copy){
        (int)words[form->fd - 1],
        (int)words[form->target - 1],
        word_as_pointer(words[form->offset - 1]),
        form->target_offset != 0 ? word_as_pointer(words[form->target_offset - 1]) : NULL,
        (size_t)words[form->length - 1],
        *call,
        form->length - 1U};
    struct end ends[2];
    bool is_free;

    if (fd_passes(copy->from) && fd_passes(copy->to))
        return next_call(call);

    open_end(&ends[0], copy->from, OP_READ, copy->length);
    open_end(&ends[1], copy->to, OP_WRITE, copy->length);

    const uint64_t part_size = wanted_part_size(ends);
    const bool splits = part_size < copy->length && may_split(copy, ends);

    /* What cannot be split is mostly a copy to a pipe, which takes less than is offered. */
    aim_source(copy, &ends[0], min_u64(copy->length, part_size));

    const ssize_t result = splits ? copy_in_parts(copy, ends, part_size)
                                  : copy_part(copy, ends, copy->length, &is_free);

    close_end(&ends[1], result >= 0);
    close_end(&ends[0], result >= 0);
    return result;
}
