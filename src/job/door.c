#include "job/door.h"

#include "os/clock.h"
#include "os/tracing.h"

#include <errno.h>
#include <sys/prctl.h>

#define PATIENCE (3 * SECOND)

static int ask(struct door *door, uint64_t request)
{
    const uint64_t thread = (uint64_t)door_thread_of(request);

    for (const uint64_t deadline = os_now() + PATIENCE; os_now() < deadline;) {
        const uint32_t answers = door->answers;
        uint64_t refusal = door->refusal;

        if (tracing_greet(GREETING_ASK))
            return 0;
        if (refusal >> 32 == thread && atomic_compare_exchange_strong(&door->refusal, &refusal, 0))
            return (int)(uint32_t)refusal;
        atomic_compare_exchange_strong(&door->request, &(uint64_t){0}, request);
        door->rings++;
        os_futex_wake(&door->rings, 1);
        os_futex_wait(&door->answers, answers, os_now() + PATIENCE / 32);
    }
    return ETIMEDOUT;
}

int door_enter(struct ledger *ledger)
{
    volatile struct pass pass;

    if (ledger == NULL || ledger->monitor == 0)
        return ETIMEDOUT;
    pass.job = ledger->job;
    pass.request = (uintptr_t)&pass / PASS_ALIGNMENT << THREAD_ID_BITS | (uint64_t)os_thread_id();

    int error = ask(&ledger->door, pass.request);

    /* Only if need be, since it replaces a tracer that the program may have named. */
    if (error == EPERM && os_syscall(SYS_prctl, PR_SET_PTRACER, ledger->monitor) == 0)
        error = ask(&ledger->door, pass.request);
    /* Nobody else is to wait as long. */
    if (error == ETIMEDOUT)
        ledger->monitor = 0;
    pass.job = 0;
    return error;
}

void door_answer(struct door *door, uint64_t request, int error)
{
    if (error != 0)
        door->refusal = (uint64_t)door_thread_of(request) << 32 | (uint32_t)error;
    atomic_compare_exchange_strong(&door->request, &request, 0);
    door->answers++;
    os_futex_wake(&door->answers, INT32_MAX);
}
