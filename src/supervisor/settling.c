#include "supervisor/settling.h"

#include "os/clock.h"
#include "supervisor/billing.h"

#include <pthread.h>
#include <stdlib.h>

#define IDLE_THREAD (200 * MILLISECOND)

/* Our descriptor would keep a deleted file's space, or a file system busy. */
#define IDLE_FILE (2 * SECOND)

static pthread_mutex_t lock;

void settling_start(void)
{
    pthread_mutex_init(&lock, NULL);
}

void settling_lock(void)
{
    pthread_mutex_lock(&lock);
}

void settling_unlock(void)
{
    pthread_mutex_unlock(&lock);
}

void settle_and_release(struct open_file *file)
{
    if (file == NULL)
        return;
    settling_lock();

    const bool is_last = --file->references == 0;

    settling_unlock();
    if (!is_last)
        return;
    open_file_close(file);
    settling_lock();
    host_release(file->host);
    settling_unlock();
    free(file);
}

void settle_and_release_work(const struct work *work)
{
    billing_settle(work);
    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        settle_and_release(work->legs[dir].file);
}

void settle_task(pid_t id, bool is_over)
{
    struct work work;

    settling_lock();

    struct task *const task = tasks_find(id);
    const bool has_work = task != NULL && task_take_work(task, is_over, &work);

    settling_unlock();
    if (has_work)
        settle_and_release_work(&work);
}

void settle_file(struct open_file *file, pid_t next_user)
{
    settling_lock();

    const pid_t user = file->last_user;

    file->last_user = next_user;
    settling_unlock();
    if (user != 0 && user != next_user)
        settle_task(user, false);
}

/* Of one process, or with 0 of any. Returns false once there is none. */
static bool settle_some_task(pid_t pid, uint64_t trapped_before)
{
    struct task *task = NULL;
    struct work work;

    settling_lock();
    do
        task = tasks_next(task);
    while (task != NULL &&
           ((pid != 0 && task->host->pid != pid) || task->trapped_at >= trapped_before ||
            !task_take_work(task, pid != 0, &work)));
    settling_unlock();
    if (task != NULL)
        settle_and_release_work(&work);
    return task != NULL;
}

static bool close_some_file(pid_t pid, uint64_t used_before)
{
    settling_lock();

    struct open_file *const file = open_files_take_any(pid, used_before);

    settling_unlock();
    settle_and_release(file);
    return file != NULL;
}

void settle_process(pid_t pid)
{
    /* Its other threads may go on meanwhile. */
    const uint64_t now = os_now();

    while (settle_some_task(pid, now) || close_some_file(pid, now)) {
    }
}

void settle_idle(void)
{
    const uint64_t now = os_now();

    while (settle_some_task(0, now - IDLE_THREAD) ||
           close_some_file(0, subtract_or_zero(now, IDLE_FILE))) {
    }
    settling_lock();
    for (struct task *task = tasks_next(NULL), *next; task != NULL; task = next) {
        next = tasks_next(task);
        if (task->work.state == WORK_NONE && task_is_dead(task))
            task_forget(task);
    }
    settling_unlock();
}
