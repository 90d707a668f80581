#include "lifecycle/lifecycle.h"

#include "cache/accounting.h"
#include "call/waiting.h"
#include "domain/shared.h"
#include "entry/aio/aio.h"
#include "entry/blocking/stream.h"
#include "entry/closing.h"
#include "entry/startup.h"
#include "job/heritage.h"
#include "os/clock.h"
#include "os/filter_probe.h"
#include "os/log.h"
#include "os/tracing.h"
#include "process/exit_report.h"
#include "process/holders.h"
#include "process/process.h"
#include "process/signals.h"
#include "rules/keys.h"

#include <errno.h>

enum {
    EXIT_BAD_RULES = 125,
};

static uint64_t clock_fingerprint;

static bool read_switch(const char *variable)
{
    static const char *const off_on[] = {"0", "1", "no", "yes", "false", "true", "off", "on", NULL};
    const char *const value = rules_getenv(variable);
    struct rules_error error;
    size_t index = 0;

    if (value == NULL ||
        keys_choose("value", value, off_on, (struct origin){variable, 0}, &index, &error))
        return index % 2 == 1;
    log_line(LOG_WARN, "%s: unknown value '%.80s'; use 1 or 0", variable, value);
    return false;
}

static bool start_scheduler(struct rules_error *error)
{
    if (pthread_atfork(NULL, NULL, lifecycle_after_fork) != 0)
        return rules_fail_memory(error, (struct origin){.source = "start-up"});
    return startup_schedule(error);
}

__attribute__((constructor)) static void start(void)
{
    const int saved_errno = errno;
    enum process_phase phase = PROCESS_INERT;
    struct rules_error error;

    next_resolve_all();
    filter_probe_inherited(rules_getenv(FORBIDDEN_CALLS_VARIABLE));
    startup_open_log();
    os_clock_align();
    process.pid = os_pid();
    process.started = os_now();
    clock_fingerprint = os_clock_fingerprint();

    if (!tracing_greet(GREETING_OFFER) && !read_switch("RWSCHED_DISABLE")) {
        const bool is_strict = read_switch("RWSCHED_STRICT");

        if (start_scheduler(&error)) {
            heritage_anchor_config();
            holder = &aio_holder;
            last_thread_start();
            offspring_start();
            phase = PROCESS_ACTIVE;
        } else if (is_strict) {
            log_set_level(LOG_WARN);
            log_line(LOG_WARN, "%s (RWSCHED_STRICT is set: not starting)", error.message);
            os_syscall(SYS_exit_group, EXIT_BAD_RULES);
        } else {
            log_line(LOG_WARN, "%s (the program runs unscheduled)", error.message);
        }
    }
    heritage_hide();
    process.phase = phase;
    if (shared_was_repaired())
        process_stop_scheduling("the domain's file has been truncated; remove the domain");
    signals_start();
    errno = saved_errno;
}

/* The process may have entered another time namespace. */
static void check_clock(void)
{
    if (!process_is_active())
        return;
    os_clock_align();
    if (!os_clock_has_fingerprint(clock_fingerprint))
        process_stop_scheduling("the clock is now another time namespace's; mount /proc");
}

void lifecycle_after_fork(void)
{
    if (process.phase < PROCESS_ACTIVE)
        return;
    process.pid = os_pid();
    check_clock();
    process.started = process_is_active() ? os_now() : 0;
    startup_after_fork();
    holders_after_fork();
    aio_contexts_after_fork();
    last_thread_start();
}

int lifecycle_enter_namespace(const struct next_call *call)
{
    if (!process_is_active() || process_is_vfork_child())
        return (int)next_call(call);
    holder->notify(HOLDER_END_THREADS);

    const int result = (int)next_call(call);
    const int saved_errno = errno;

    holder->notify(HOLDER_START_THREADS);
    check_clock();
    errno = saved_errno;
    return result;
}

void lifecycle_before_exit(void)
{
    enum process_phase active = PROCESS_ACTIVE;

    closing_before_exit();
    if (process_is_vfork_child() ||
        !atomic_compare_exchange_strong(&process.phase, &active, PROCESS_ENDING))
        return;
    waiting_wake_sleepers();
    holder->notify(HOLDER_DISPATCH_ALL);
    accounting_before_exit();
    exit_report_write(process.pid);
    exit_report_end_job();
}

__attribute__((destructor)) static void end(void)
{
    if (process_is_active())
        stream_before_exit();
    lifecycle_before_exit();
}

void lifecycle_before_thread_exit(int status)
{
    if (!process_is_active() || os_thread_id() != process.pid)
        return;
    /* The status of the process is that of its last thread. */
    if (last_thread_only_main_remains()) {
        lifecycle_before_exit();
        os_syscall(SYS_exit_group, status);
    }
    last_thread_note_end_of_main();
}
