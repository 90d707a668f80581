#include "core/yield.h"

#include "core/targets.h"

/* A class that has been above its floor leaves the disk alone for this long before it insists. */
#define FLOOR_PATIENCE (100 * MILLISECOND)

#define SOONEST_LOOK (20 * MICROSECOND)
#define LOOK_AT_REST MILLISECOND
#define LOOK_ASIDE (200 * MICROSECOND)
#define SENDERS_MEMORY (50 * MILLISECOND)

enum {
    /* At the whole of the default floor, a slow disk would be busy for over 1% of the time. */
    FLOOR_PART_AT_REST = 8,
};

static uint32_t own_in_flight(const struct yielder *yielder, uint64_t now)
{
    return bucket_in_flight(&yielder->own, now).requests;
}

void yield_observe(struct device *device, const struct disk_reading *reading, uint64_t now)
{
    struct yielder *const yielder = &device->yielder;
    struct disk_reading seen = reading != NULL ? *reading : yielder->own_totals;

    if (reading == NULL) {
        seen.at = now;
        seen.largest_request = UINT32_MAX;
    }
    if (device->is_unreadable != (reading == NULL))
        yielder->headroom.period_began.at = NEVER;
    device->is_unreadable = reading == NULL;

    if (reading != NULL)
        write_cache_observe(&yielder->write_cache, reading);
    yielder->headroom.is_alone = reading != NULL && !company_observe(&yielder->company, reading);

    /* One that has been granted may not have reached the kernel yet. */
    seen.in_flight = (uint32_t)max_u64(seen.in_flight, own_in_flight(yielder, now));
    headroom_observe(&yielder->headroom, &seen);

    const struct stride stride = headroom_stride(&yielder->headroom);

    yielder->stride_piece = stride.piece;
    yielder->stride_window = stride.window;
    yielder->stride_serial = stride.serial;
    yielder->stride_is_burst = stride.is_burst;
}

/* Several senders overlap their requests between them, and so need no large ones. */
static void count_senders(struct yielder *yielder, uint64_t now)
{
    const uint32_t senders = own_in_flight(yielder, now) + 1;

    if (senders >= yielder->senders || now >= yielder->senders_until) {
        yielder->senders = senders;
        yielder->senders_until = now + SENDERS_MEMORY;
    }
}

uint64_t yield_opens_at(struct scheduler *scheduler, const struct demand *demand, uint64_t now)
{
    struct device *const device = device_at(scheduler, demand->device);
    struct headroom *const headroom = &device->yielder.headroom;
    const uint64_t floor_at = node_at(device, demand->class_id)->floor_at;
    const struct restraint restraint = targets_restraint(scheduler, demand, now);

    if (!demand->is_debt)
        count_senders(&device->yielder, now);

    if (now < min_u64(restraint.aside_until, floor_at))
        return min_u64(min_u64(restraint.aside_until, floor_at), now + LOOK_ASIDE);

    const bool has_room = headroom_admits(headroom, restraint.ask);

    if ((has_room && !restraint.rests) || floor_at <= now)
        return now;
    if (restraint.rests)
        return min_u64(floor_at, now + LOOK_AT_REST);
    device->yielder.has_waiters = true;
    return min_u64(floor_at, max_u64(headroom_next_look(headroom), now + SOONEST_LOOK));
}

/* By default a small request counts as a piece, or the floor could take all of a disk's IOPS. */
static uint64_t time_at_floor(const struct yield_config *config, const struct headroom *headroom,
                              struct ticket ticket, bool rests)
{
    const uint64_t by_share = headroom->byte_rate / WHOLE_DISK * config->share;

    if (config->floor != 0)
        return ticket.bytes * SECOND / config->floor;
    return max_u64(ticket.bytes, MIN_PART) * SECOND /
           (rests ? DEFAULT_FLOOR / FLOOR_PART_AT_REST : max_u64(DEFAULT_FLOOR, by_share));
}

/* At most, for a piece whose end we do not see. */
static uint64_t time_in_disk(const struct headroom *headroom)
{
    return 4 * (headroom_goal(headroom) + headroom_ample_goal(headroom));
}

void yield_dispatch(struct scheduler *scheduler, const struct demand *demand, struct grant *grant)
{
    struct device *const device = device_at(scheduler, demand->device);
    struct yielder *const yielder = &device->yielder;
    struct node *const node = node_at(device, demand->class_id);
    const uint64_t now = grant->at;
    const struct restraint restraint = targets_restraint(scheduler, demand, now);
    const uint64_t time = time_at_floor(&class_at(scheduler, demand->class_id)->yield,
                                        &yielder->headroom, demand->disk, restraint.rests);

    /* An idle class earns no more than the time that it may have overslept. */
    const uint64_t from = now - min_u64(subtract_or_zero(now, node->floor_at), time / 2);

    node->floor_at =
        min_u64(max_u64(node->floor_at, from) + time, now + max_u64(time, FLOOR_PATIENCE));

    /* The kernel cuts up what is too large for the disk. */
    const uint64_t requests =
        max_u64(demand->disk.ops, divide_up(demand->disk.bytes,
                                            max_u64(yielder->headroom.largest_request, MIN_PART)));

    headroom_note_sent(&yielder->headroom, (uint32_t)requests);
    yielder->company.own += requests;
    targets_note_disturbance(
        scheduler, demand, max_u64(demand->disk.bytes, 1),
        now + (demand->is_debt ? time_in_disk(&yielder->headroom) : LEASE_PERIOD), now);
    /* Among bursts, a flush would be one more miss. */
    if (demand->is_write && !restraint.ask.is_burst)
        write_cache_note_write(&yielder->write_cache, demand->disk.bytes, &yielder->headroom, now);
    if (!demand->is_debt) {
        const struct lease lease = bucket_lease(&yielder->own, 1, now);

        grant->is_yielding = lease.weight != 0;
        grant->lease.period = lease.period;
    }
}

bool yield_release(struct device *device, const struct grant *grant)
{
    if (grant->is_yielding)
        bucket_release(&device->yielder.own, (struct lease){1, grant->lease.period});
    return grant->is_yielding;
}

void yield_note_completion(struct scheduler *scheduler, const struct demand *demand,
                           const struct grant *grant, uint64_t now)
{
    struct yielder *const yielder = &device_at(scheduler, demand->device)->yielder;
    struct disk_reading *const totals = &yielder->own_totals;

    if (own_in_flight(yielder, now) == 0)
        targets_note_disturbance(scheduler, demand, 0, now, now);
    totals->requests++;
    totals->bytes += demand->disk.bytes;
    totals->latency += subtract_or_zero(now, grant->at);
}

static uint32_t whole_parts(uint32_t bytes)
{
    return (uint32_t)(max_u64(bytes / MIN_PART, 1) * MIN_PART);
}

struct stride yield_stride(const struct device *device)
{
    const struct yielder *const yielder = &device->yielder;

    return (struct stride){whole_parts(yielder->stride_piece), whole_parts(yielder->stride_window),
                           whole_parts(yielder->stride_serial), yielder->stride_is_burst != 0};
}

uint64_t yield_blocking_part_size(const struct device *device, uint64_t now)
{
    const struct stride stride = yield_stride(device);
    const uint32_t senders = now < device->yielder.senders_until ? device->yielder.senders : 1;

    return senders <= 1 || stride.is_burst
               ? stride.serial
               : max_u64(stride.piece, divide_up(stride.window / senders, MIN_PART) * MIN_PART);
}
