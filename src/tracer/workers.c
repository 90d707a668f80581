/* The threads that wait on the tasks' behalf, and do whatever else may block.
 *
 * They are few, since they count against the user's limit on tasks. Tasks of one lane (a file
 * system and a class) get only some of them, so that a slow lane holds up no other, nor the server
 * of a file system that they are waiting for. */
#include "call/waiting.h"
#include "process/signals.h"
#include "tracer/tracer.h"

#include <semaphore.h>
#include <utlist.h>

enum {
    MOST_WORKERS = 16,
    WORKERS_PER_LANE = 4,
};

static struct worker {
    sem_t called;
    struct task *task; /* only the main loop changes it */
    _Atomic bool is_done;
} workers[MOST_WORKERS];
static size_t started;
static struct task *line;

static void *work(void *argument)
{
    struct worker *const worker = argument;

    for (;;) {
        if (sem_wait(&worker->called) != 0)
            continue;
        bill_run(worker->task);
        worker->is_done = true;
        wake_main_loop();
    }
    return NULL;
}

/* The first that is free, so that what a thread remembers of its calls (cache/) stays of use. */
static bool assign(struct task *task)
{
    struct worker *found = started < MOST_WORKERS ? &workers[started] : NULL;
    size_t in_lane = 0;

    for (size_t i = started; i-- > 0;) {
        if (workers[i].task == NULL)
            found = &workers[i];
        else
            in_lane += workers[i].task->lane == task->lane;
    }
    if (found == NULL || in_lane >= WORKERS_PER_LANE ||
        (found == &workers[started] && (sem_init(&found->called, 0, 0) != 0 ||
                                        pthread_create(&(pthread_t){0}, NULL, work, found) != 0)))
        return false;
    started += found == &workers[started];
    found->task = task;
    sem_post(&found->called);
    return true;
}

bool workers_give(struct task *task, duty *given)
{
    task->duty = given;
    task->interruptions = signals_interruptions;
    task->held_since = os_now();
    if (assign(task))
        return true;
    if (started != 0)
        DL_APPEND2(line, task, prev_in_line, next_in_line);
    else
        task->duty = NULL;
    return started != 0;
}

struct task *workers_take_back(void)
{
    for (size_t i = 0; i < started; i++) {
        struct task *const task = workers[i].task;

        if (!workers[i].is_done)
            continue;
        workers[i].is_done = false;
        workers[i].task = NULL;
        task->duty = NULL;
        for (struct task *next = line; next != NULL; next = next->next_in_line) {
            if (assign(next)) {
                DL_DELETE2(line, next, prev_in_line, next_in_line);
                break;
            }
        }
        return task;
    }
    return NULL;
}

void workers_hurry(void)
{
    signals_interruptions++;
    waiting_wake_sleepers();
}
