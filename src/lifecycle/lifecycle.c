#include "lifecycle/lifecycle.h"

#include "domain/membership.h"
#include "domain/shared.h"
#include "entry/aio/aio.h"
#include "entry/blocking/overlap.h"
#include "files/classify.h"
#include "lifecycle/exit_report.h"
#include "os/filter_probe.h"
#include "os/log.h"
#include "process/bus_error.h"
#include "process/guest.h"
#include "process/holders.h"
#include "process/last_thread.h"
#include "process/next.h"
#include "process/process.h"
#include "process/signals.h"
#include "rules/keys.h"
#include "rules/suggest.h"
#include "sched/cache_flush.h"
#include "sched/call.h"
#include "sched/closing.h"
#include "sched/dirty_runs.h"
#include "sched/page_cache.h"
#include "sched/reservation.h"
#include "sched/waiting.h"

#include <errno.h>
#include <sys/prctl.h>
#include <unistd.h>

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

static void start_log(void)
{
    static const char *const levels[] = {"quiet", "warn", "debug", NULL};
    const char *const value = rules_getenv("RWSCHED_LOG");
    struct rules_error error;
    size_t level = LOG_WARN;

    log_open();
    if (value == NULL ||
        keys_choose("level", value, levels, (struct origin){"RWSCHED_LOG", 0}, &level, &error))
        log_set_level((enum log_level)level);
    else
        log_line(LOG_WARN, "%s", error.message);
}

static bool adopt(const struct membership *membership)
{
    process.domain = membership->domain;
    process.rules = membership->rules;
    process.classes = membership->classes;
    memcpy(process.domain_path, membership->path, strlen(membership->path) + 1);
    job_init(&process.job, process.rules, &process.classes);
    process.counters = &process.domain.region->counters;
    if (process.domain.is_shared && rules_getenv("RWSCHED_STATS") != NULL)
        process.counters = os_map(sizeof *process.counters);
    return process.counters != NULL && plan_follow_rules() &&
           pthread_atfork(reservation_before_sharing, NULL, lifecycle_after_fork) == 0;
}

static bool start_scheduler(struct rules_error *error)
{
    const struct rule_sources sources = rule_sources_from_environment();
    const char *const domain = rules_getenv("RWSCHED_DOMAIN");
    const struct domain_choice choice = {
        .name = domain,
        .group = rules_getenv("RWSCHED_GROUP"),
        .job = job_token_parse(rules_getenv(JOB_VARIABLE), domain, &sources),
    };
    const char *forbidden = filter_obstacle(NEED_SCHEDULING);
    struct membership membership;

    if (forbidden == NULL)
        forbidden = filter_obstacle(NEED_START_UP);
    if (forbidden != NULL)
        return rules_fail(error, (struct origin){.source = "start-up"},
                          "the seccomp filter forbids %s; allow that call", forbidden);
    if (domain != NULL)
        signals_guard_region();
    if (!membership_begin(&membership, &sources, choice, error))
        return false;
    if (adopt(&membership))
        return true;
    membership_end(&membership);
    return rules_fail_memory(error, (struct origin){.source = "start-up"});
}

__attribute__((constructor)) static void start(void)
{
    const int saved_errno = errno;
    enum process_phase phase = PROCESS_INERT;
    struct rules_error error;

    next_resolve_all();
    filter_probe_inherited(rules_getenv(FORBIDDEN_CALLS_VARIABLE));
    start_log();
    os_clock_align();
    process.pid = os_pid();
    process.started = os_now();
    clock_fingerprint = os_clock_fingerprint();
    if (!read_switch("RWSCHED_DISABLE")) {
        const bool is_strict = read_switch("RWSCHED_STRICT");

        if (start_scheduler(&error)) {
            holders_register(&aio_holder);
            classify_start();
            exit_report_start();
            last_thread_start();
            phase = PROCESS_ACTIVE;
        } else if (is_strict) {
            log_set_level(LOG_WARN);
            log_line(LOG_WARN, "%s (RWSCHED_STRICT is set: not starting)", error.message);
            os_syscall(SYS_exit_group, EXIT_BAD_RULES);
        } else {
            log_line(LOG_WARN, "%s (the program runs unscheduled)", error.message);
        }
    }
    process.phase = phase;
    if (shared_was_repaired())
        process_stop_scheduling("the domain's file has been truncated; remove the domain");
    signals_start();
    errno = saved_errno;
}

void lifecycle_check_clock(void)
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
    lifecycle_check_clock();
    process.started = process_is_active() ? os_now() : 0;
    reservation_after_fork();
    domain_forget_parent(&process.domain);
    if (process.counters != &process.domain.region->counters)
        counters_clear(process.counters);
    classify_after_fork();
    fd_table_after_fork();
    holders_after_fork();
    last_thread_start();
    call_after_fork();
    page_cache_forget();
    dirty_runs_after_fork();
    overlap_after_fork();
    cache_flush_after_fork();
}

void lifecycle_before_change(void)
{
    if (process_is_active() && !process_is_vfork_child())
        holders_dispatch_all();
}

void lifecycle_before_exec(void)
{
    reservation_before_sharing();
    lifecycle_before_change();
    guest_before_exec();
    signals_before_exec();
}

void lifecycle_before_exit(void)
{
    enum process_phase active = PROCESS_ACTIVE;

    closing_before_exit();
    if (process_is_vfork_child() ||
        !atomic_compare_exchange_strong(&process.phase, &active, PROCESS_ENDING))
        return;
    waiting_wake_sleepers();
    holders_dispatch_all();
    exit_report_write();
}

__attribute__((destructor)) static void end(void)
{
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

long lifecycle_prctl(const unsigned long words[3], install_function *forward, const void *arguments)
{
    /* NOLINTBEGIN(performance-no-int-to-ptr): the argument is a pointer */
    if ((int)words[0] == PR_SET_SECCOMP)
        return sandbox_enter(words[1], (const void *)words[2], forward, arguments);
    /* NOLINTEND(performance-no-int-to-ptr) */
    if ((int)words[0] == PR_SET_TSC && (int)words[1] == PR_TSC_SIGSEGV)
        process_stop_scheduling("the program has turned off the processor's clock");

    const long result = forward(arguments);

    if ((int)words[0] == PR_SET_NAME)
        plan_note_rename();
    return result;
}
