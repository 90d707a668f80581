#include "supervisor/serving.h"

#include "cache/strays.h"
#include "os/log.h"
#include "os/program.h"
#include "process/exit_report.h"
#include "process/process.h"
#include "supervisor/arguments.h"
#include "supervisor/procfs.h"
#include "supervisor/settling.h"
#include "supervisor/tracer.h"

#include <errno.h>
#include <pthread.h>

static struct board *shared;
static pthread_mutex_t tracing;

void serving_start(struct board *board)
{
    shared = board;
    pthread_mutex_init(&tracing, NULL);
    settling_start();
    open_files_start();
    tasks_start(board->ledger, board->supervisors == 1);
}

void serving_sweep(void)
{
    classify_follow_rules();
    settle_idle();
}

/* Returns whether there is anything to pay. */
static bool take_extras(struct task *task, struct extras *extras)
{
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++)
        extras->strays[dir] = task_take_strays(task, dir);
    extras->changes = task->changes >= PAGE ? task->changes : 0;
    extras->requests = task->requests;
    task->changes -= extras->changes;

    const bool has_strays = (extras->strays[DIR_READ].bytes | extras->strays[DIR_WRITE].bytes) != 0;

    task->requests = has_strays ? 0 : task->requests;
    return has_strays || extras->changes != 0;
}

static void find_leg(struct task *task, const struct seccomp_notif *trap,
                     const struct file_call *call, enum direction dir, struct leg *leg)
{
    const bool is_target = call->kind == CALL_COPY && dir == DIR_WRITE;
    int64_t position;

    leg->file =
        open_files_find(task->host, task->id,
                        (int)argument_at(trap, is_target ? call->target : call->fd), &position);
    if (leg->file != NULL)
        leg->offset =
            dir == DIR_WRITE && (leg->file->status_flags & O_APPEND)
                ? position
                : arguments_offset(trap, call, is_target ? call->target_offset : call->offset,
                                   position);
}

static enum errand begin_file_call(struct task *task, const struct seccomp_notif *trap,
                                   const struct file_call *call, struct service *service)
{
    struct leg *const legs = service->work.legs;

    if (call->kind >= CALL_LOOK_UP) {
        task->changes += call->kind == CALL_CHANGE ? BYTES_PER_CHANGE : 0;
        return take_extras(task, &service->extras) ? ERRAND_METADATA : ERRAND_NONE;
    }
    if (call->kind != CALL_WRITE && call->kind != CALL_FLUSH)
        find_leg(task, trap, call, DIR_READ, &legs[DIR_READ]);
    if (call->kind != CALL_READ && call->kind != CALL_PREFETCH)
        find_leg(task, trap, call, DIR_WRITE, &legs[DIR_WRITE]);
    if (legs[DIR_READ].file == NULL && legs[DIR_WRITE].file == NULL)
        return ERRAND_NONE;
    service->work.size = arguments_size(trap, call);
    take_extras(task, &service->extras);
    return ERRAND_FILE_CALL;
}

/* What earlier requests cost is paid before more are submitted. */
static enum errand begin_ring_call(struct task *task, const struct seccomp_notif *trap,
                                   struct service *service)
{
    const bool is_uring = trap->data.nr == SYS_io_uring_enter;
    int64_t position;

    if (is_uring ? process.options[OPTION_URING] != URING_SCHEDULE
                 : process.options[OPTION_AIO] != AIO_SCHEDULE) {
        task->meter.dials[DIR_READ].is_excused = task->meter.dials[DIR_WRITE].is_excused = true;
        ledger_note(shared->ledger, ESCAPE_ASKED_FOR);
        return ERRAND_NONE;
    }
    if (is_uring)
        task_adopt_ring_work(task, true);

    const bool owes = take_extras(task, &service->extras);

    task->requests = (uint32_t)min_u64(task->requests + (uint32_t)trap->data.args[1], UINT16_MAX);
    if (!owes)
        return ERRAND_NONE;
    service->file =
        open_files_find(task->host, task->id, arguments_requested_file(trap), &position);
    if (service->file == NULL)
        service->file = open_files_find(task->host, task->id, task->ring_file, &position);
    task->ring_file = service->file != NULL ? service->file->key.fd : -1;
    return ERRAND_RING;
}

static enum errand begin_close(struct task *task, uint64_t fd, struct service *service)
{
    service->file = open_files_take(task->host->pid, (int)fd);
    return service->file != NULL ? ERRAND_CLOSE : ERRAND_NONE;
}

static enum errand begin_scheduled(struct task *task, const struct seccomp_notif *trap,
                                   struct service *service)
{
    const struct file_call *const call = file_call_find(trap->data.nr);

    /* Those threads may end with the ring. */
    if (task->host->scanned_at != 0 &&
        (trap->data.nr == SYS_close || trap->data.nr == SYS_exit_group))
        task_adopt_ring_work(task, false);
    switch (trap->data.nr) {
    case SYS_close:
        return begin_close(task, trap->data.args[0], service);
#ifdef SYS_dup2
    case SYS_dup2:
#endif
    case SYS_dup3:
        return begin_close(task, trap->data.args[1], service);
    case SYS_exit:
        return ERRAND_THREAD_EXIT;
    case SYS_exit_group:
        /* The last requests are paid for, and page faults are left to the ledger. */
        if (task->requests != 0)
            take_extras(task, &service->extras);
        return ERRAND_EXIT;
    case SYS_io_uring_setup:
        service->answer = process.options[OPTION_URING] == URING_DENY ? -ENOSYS : 0;
        return ERRAND_NONE;
    case SYS_io_submit:
    case SYS_io_uring_enter:
        return begin_ring_call(task, trap, service);
    default:
        return call != NULL ? begin_file_call(task, trap, call, service) : ERRAND_NONE;
    }
}

static enum errand begin_errand(struct task *task, const struct seccomp_notif *trap,
                                struct service *service)
{
    if (trap->data.nr == GREETING_CALL && (int)trap->data.args[0] == GREETING_FD) {
        tasks_note_new_image(task);
        task = tasks_find_trapped(task->id);
        service->answer = task != NULL ? task->host->greeting : SUPERVISOR_STANDS_BY;
        return ERRAND_NONE;
    }
    if (trap->data.nr == SYS_rt_sigaction)
        return !task->host->is_traced && tracer_is_needed_for(trap) ? ERRAND_TRACE : ERRAND_NONE;
    if (trap->data.nr == SYS_execve || trap->data.nr == SYS_execveat) {
        tasks_note_new_image(task);
        return ERRAND_EXEC;
    }
    return host_serves_itself(task->host) || !process_is_active()
               ? ERRAND_NONE
               : begin_scheduled(task, trap, service);
}

bool serving_begin(const struct seccomp_notif *trap, struct service *service)
{
    *service = (struct service){.errand = ERRAND_NONE};
    classify_follow_rules();
    settling_lock();

    struct task *const task = tasks_find_trapped((pid_t)trap->pid);

    if (task != NULL)
        service->errand = begin_errand(task, trap, service);
    if (task != NULL && service->errand != ERRAND_NONE) {
        service->host = host_hold(task->host);
        service->work.caller = task->caller;
    }
    settling_unlock();
    return service->errand != ERRAND_NONE;
}

static bool has_extras(const struct extras *extras)
{
    return (extras->strays[DIR_READ].bytes | extras->strays[DIR_WRITE].bytes | extras->changes) !=
           0;
}

static void finish_file_call(const struct seccomp_notif *trap, struct service *service)
{
    const enum call_kind kind = file_call_find(trap->data.nr)->kind;
    const struct work *const work = &service->work;
    struct open_file *const files[] = {work->legs[DIR_READ].file, work->legs[DIR_WRITE].file};

    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        if (files[dir] != NULL)
            settle_file(files[dir], (pid_t)trap->pid);
    }
    if (has_extras(&service->extras))
        billing_settle_extras(&service->extras, files[files[DIR_READ] == NULL], &work->caller);
    billing_prepare(work, kind);
    settling_lock();

    /* It may have been killed meanwhile. */
    struct task *const task = kind <= CALL_COPY ? tasks_find((pid_t)trap->pid) : NULL;
    const bool is_begun = task != NULL && task->work.state == WORK_NONE;

    if (is_begun)
        task_begin(task, work);
    settling_unlock();
    if (!is_begun)
        settle_and_release_work(work);
}

static void settle_extras_by_path(const struct seccomp_notif *trap, struct service *service)
{
    const struct file_call *const call = file_call_find(trap->data.nr);
    const bool has_name = call != NULL && call->path != 0;
    char path[PATH_MAX];
    const bool is_cut = arguments_path(
        trap, call != NULL && call->fd != 0 ? (int)argument_at(trap, call->fd) : AT_FDCWD,
        has_name ? argument_at(trap, call->path) : 0, path);
    char *const slash = strrchr(path, '/');

    if (is_cut)
        *slash = '\0';
    billing_settle_extras_at(&service->extras, service->host, &service->work.caller, path,
                             is_cut ? slash + 1 : NULL);
}

static void warn_of_lost_privilege(const struct seccomp_notif *trap)
{
    const bool is_at = trap->data.nr == SYS_execveat;
    struct program program;
    char path[PATH_MAX];

    arguments_path(trap, is_at ? (int)trap->data.args[0] : AT_FDCWD, trap->data.args[is_at], path);
    if (program_inspect(path, &program) && program.gains_privilege &&
        procfs_status((pid_t)trap->pid, "\nNoNewPrivs:", 10))
        log_line(LOG_WARN,
                 "%.600s %s, but under a supervisor it gets no privilege; use --supervise=never, "
                 "or start rwsched as root",
                 basename(program.path), program.privilege);
}

static void report(pid_t pid)
{
    char io[512];

    if (pid == shared->program)
        exit_report_write(pid);
    if (shared->ledger == NULL || shared->ledger->command != pid ||
        procfs_read(procfs_path(pid, "io", -1), io, sizeof io) == 0)
        return;
    ledger_close(process.domain.region->ledgers, shared->ledger,
                 (const uint64_t[]){procfs_field(io, "\nread_bytes:", 10),
                                    procfs_field(io, "\nwrite_bytes:", 10)});
}

static void trace(struct host *host)
{
    pthread_mutex_lock(&tracing);
    tracer_request(host->pid);
    pthread_mutex_unlock(&tracing);
    settling_lock();
    host->is_traced = true;
    settling_unlock();
}

void serving_finish(const struct seccomp_notif *trap, struct service *service)
{
    const enum errand errand = service->errand;

    if (errand != ERRAND_TRACE)
        settle_task((pid_t)trap->pid, true);
    if (errand == ERRAND_FILE_CALL)
        finish_file_call(trap, service);
    else if (errand == ERRAND_RING && service->file != NULL)
        billing_settle_extras(&service->extras, service->file, &service->work.caller);
    else if (has_extras(&service->extras))
        settle_extras_by_path(trap, service);
    if (errand == ERRAND_CLOSE)
        settle_file(service->file, (pid_t)trap->pid);
    if (errand == ERRAND_EXIT || errand == ERRAND_EXEC)
        settle_process(service->host->pid);
    if (errand == ERRAND_EXIT)
        report(service->host->pid);
    if (errand == ERRAND_EXEC)
        warn_of_lost_privilege(trap);
    if (errand == ERRAND_TRACE)
        trace(service->host);
    settle_and_release(service->file);
    settling_lock();
    host_release(service->host);
    settling_unlock();
}
