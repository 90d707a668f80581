#include "runtime/process.h"

#include "domain/bell.h"
#include "os/log.h"
#include "rules/keys.h"
#include "rules/load.h"
#include "rules/suggest.h"
#include "runtime/aio.h"
#include "runtime/call.h"
#include "runtime/classify.h"
#include "runtime/exit_report.h"
#include "runtime/next.h"
#include "runtime/page_cache.h"

#include <errno.h>
#include <unistd.h>

enum {
    EXIT_BAD_RULES = 125,
};

struct process process;

bool process_is_borrowed(void)
{
    return getpid() != process.pid;
}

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

static bool start_scheduler(struct rules_error *error)
{
    const struct origin nowhere = {.source = "start-up"};
    const struct rule_sources sources = rule_sources_from_environment();
    struct rules *const rules = rules_new();
    bool started = false;

    if (rules == NULL || !domain_create_private(&process.domain))
        rules_fail_memory(error, nowhere);
    else if (rules_load(rules, &sources, error) &&
             catalog_apply(&process.domain, rules, &process.classes, error))
        started = pthread_atfork(NULL, NULL, process_after_fork) == 0 ||
                  rules_fail_memory(error, nowhere);

    if (started) {
        process.rules = rules;
        process.counters = &process.domain.region->counters;
        return true;
    }
    rules_free(rules);
    if (process.domain.region != NULL)
        domain_close(&process.domain);
    return false;
}

__attribute__((constructor)) static void process_start(void)
{
    const int saved_errno = errno;
    enum process_phase phase = PROCESS_INERT;
    struct rules_error error;

    next_resolve_all();
    start_log();
    process.pid = getpid();
    process.started = os_now();
    if (!read_switch("RWSCHED_DISABLE")) {
        const bool is_strict = read_switch("RWSCHED_STRICT");

        if (start_scheduler(&error)) {
            classify_start();
            exit_report_start();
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
    errno = saved_errno;
}

void process_after_fork(void)
{
    if (process.phase < PROCESS_ACTIVE)
        return;
    process.pid = getpid();
    process.started = os_now();
    domain_forget_parent(&process.domain);
    fd_table_after_fork();
    aio_after_fork();
    call_after_fork();
    page_cache_forget();
}

void process_before_exec(void)
{
    if (process_is_active() && !process_is_borrowed())
        aio_send_everything();
}

void process_before_exit(void)
{
    enum process_phase active = PROCESS_ACTIVE;

    if (process_is_borrowed() ||
        !atomic_compare_exchange_strong(&process.phase, &active, PROCESS_ENDING))
        return;
    bell_ring_all(process.domain.region);
    aio_send_everything();
    exit_report_write();
}

__attribute__((destructor)) static void process_end(void)
{
    process_before_exit();
}
