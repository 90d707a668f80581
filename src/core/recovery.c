/* Going on when an owner of requests, or a holder of the lock, has been killed or stopped.
 * Callers hold the lock, and grant what can go afterwards. */
#include "core/gate.h"
#include "core/scheduler.h"

#define SWEEP_INTERVAL (10 * MILLISECOND)
#define COLLECTION_TIME (30 * MILLISECOND)

/* A holder whose lock was stolen, and that is then killed, can leave damage that nobody reports. A
 * long wait is the only sign of it, and rebuilding sound queues changes nothing. */
#define SUSPICIOUS_WAIT (500 * MILLISECOND)

static void evict(struct scheduler *scheduler, uint32_t member, uint64_t now,
                  void (*wake)(void *, struct owner), void *argument)
{
    const size_t span = request_span(scheduler);

    for (size_t slot = 1; slot < span; slot++) {
        const struct request *const request = &scheduler->requests[slot];
        struct grant grant;

        if (request_phase(request->state) == REQUEST_FREE || request->owner.member != member)
            continue;

        const struct demand demand = request->demand;
        const struct owner owner = request->owner;

        if (scheduler_withdraw(scheduler, scheduler_request_id(scheduler, (uint16_t)slot), now,
                               &grant)) {
            gate_release(device_at(scheduler, demand.device), &grant);
            scheduler_refund(scheduler, &demand, now);
        }
        wake(argument, owner);
    }
}

void recovery_sweep(struct scheduler *scheduler, uint64_t now, void (*wake)(void *, struct owner),
                    void *argument)
{
    const size_t span = request_span(scheduler);
    bool is_suspicious = false;

    if (now - scheduler->swept_at < SWEEP_INTERVAL)
        return;
    scheduler->swept_at = now;

    uint16_t waiting[TREE_SLOTS] = {0};

    for (size_t slot = 1; slot < span; slot++) {
        const struct request *const request = &scheduler->requests[slot];
        const enum request_phase phase = request_phase(request->state);

        if (phase == REQUEST_GRANTED && subtract_or_zero(now, request->grant.at) > COLLECTION_TIME)
            evict(scheduler, request->owner.member, now, wake, argument);
        is_suspicious |= phase == REQUEST_WAITING && now - request->arrived > SUSPICIOUS_WAIT;
        if (phase == REQUEST_WAITING)
            waiting[checked_node(request->demand.class_id)]++;
    }
    for (uint16_t id = CLASS_FOREGROUND; id != TREE_SLOTS; id = next_node(scheduler, id))
        class_at(scheduler, id)->waiting = waiting[id];
    if (is_suspicious && now - scheduler->rebuilt_at > SUSPICIOUS_WAIT)
        fair_queue_rebuild(scheduler, now);
}

void recovery_forget_requests(struct scheduler *scheduler)
{
    const size_t span = request_span(scheduler);

    for (size_t slot = 1; slot < span; slot++) {
        if (scheduler->requests[slot].state != REQUEST_FREE)
            scheduler->requests[slot].state = REQUEST_FREE;
    }
    fair_queue_rebuild(scheduler, 0);
}
