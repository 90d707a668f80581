#include "core/looking.h"

#include "core/fair_queue.h"
#include "core/yield.h"

static bool has_window(const struct device *device, uint64_t now)
{
    return device->pacing == PACING_COMPLETION || now < device->competing_until;
}

static bool is_window_in_doubt(const struct device *device, uint64_t now)
{
    return now - device->looked_at >= OUTSIDERS_PERIOD;
}

static bool is_due_for(const struct device *device, struct occasion occasion, uint64_t now)
{
    const struct demand *const demand = occasion.demand;
    const struct headroom *const headroom = &device->yielder.headroom;

    if (!demand_yields(demand))
        return demand->yielding == YIELD_NONE && has_window(device, now) &&
               is_window_in_doubt(device, now);
    if (occasion.has_completed && !demand->is_debt)
        return headroom_is_full(headroom) || demand->disk.bytes >= MIN_PART;
    return now >= headroom_next_look(headroom) ||
           (headroom_is_full(headroom) && now >= headroom_room_expected_at(headroom));
}

static bool is_due_for_waiters(const struct device *device, uint64_t now)
{
    return (device->yielder.has_waiters && now >= headroom_next_look(&device->yielder.headroom)) ||
           (device->awaits_completion && is_window_in_doubt(device, now));
}

uint64_t looking_due(struct scheduler *scheduler, struct occasion occasion, uint64_t now)
{
    uint64_t due = 0;

    if (occasion.demand != NULL &&
        is_due_for(device_at(scheduler, occasion.demand->device), occasion, now))
        due = UINT64_C(1) << (occasion.demand->device % MAX_DEVICES);
    for (uint64_t busy = scheduler->busy_devices; busy != 0; busy &= busy - 1) {
        if (is_due_for_waiters(device_at(scheduler, (size_t)__builtin_ctzll(busy)), now))
            due |= busy & -busy;
    }
    return due;
}

/* The lanes of one disk are not outsiders to each other. */
static struct own_bytes own_bytes_on_disk(struct scheduler *scheduler, size_t home, uint64_t now)
{
    const struct lanes *const lanes = &device_at(scheduler, home)->lanes;
    struct own_bytes total = {0};

    for (size_t lane = 0; lane < lane_count(lanes); lane++) {
        struct device *const device = device_at(scheduler, lane == 0 ? home : lanes->devices[lane]);
        const uint64_t sent = device->sent_bytes;

        total.sent += sent;
        /* A member that was killed never counts its completions. */
        if (bucket_in_flight(&device->bucket, now).requests == 0)
            device->completed_bytes = sent;
        total.completed += device->completed_bytes;
    }
    return total;
}

void looking_report(struct scheduler *scheduler, size_t index, const struct disk_reading *reading,
                    uint64_t now)
{
    struct device *const device = device_at(scheduler, index);

    device->looked_at = now;
    if (reading != NULL) {
        device->learner.virtqueue = reading->virtqueue;
        outsiders_observe(&device->outsiders, reading,
                          own_bytes_on_disk(scheduler, device->home, now));
    }
    yield_observe(device, reading, now);
    if (device->yielder.has_waiters && !headroom_is_full(&device->yielder.headroom)) {
        device->yielder.has_waiters = false;
        fair_queue_unpark(scheduler, device, NEVER, now);
    }
}
