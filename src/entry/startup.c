#include "entry/startup.h"

#include "cache/accounting.h"
#include "cache/dirty_runs.h"
#include "cache/dropping.h"
#include "call/call.h"
#include "os/filter_probe.h"
#include "os/log.h"
#include "os/reopen.h"
#include "process/exit_report.h"
#include "process/guest.h"
#include "process/process.h"
#include "rules/keys.h"

void startup_open_log(void)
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

bool startup_adopt(const struct membership *membership)
{
    process.domain = membership->domain;
    process.rules = membership->rules;
    process.classes = membership->classes;
    memcpy(process.domain_path, membership->path, strlen(membership->path) + 1);
    process.job = membership->job;
    process.ledger = membership->ledger;
    process.counters = &process.domain.region->counters;
    if (process.domain.is_shared && rules_getenv("RWSCHED_STATS") != NULL)
        process.counters = os_map(sizeof *process.counters);
    if (process.counters == NULL || !plan_follow_rules())
        return false;
    classify_start();
    accounting_start();
    return true;
}

bool startup_schedule(struct rules_error *error)
{
    const struct rule_sources sources = rule_sources_from_environment();
    const char *const domain = rules_getenv("RWSCHED_DOMAIN");
    const struct domain_choice choice = {
        .name = domain,
        .group = rules_getenv("RWSCHED_GROUP"),
        .token = job_token_parse(rules_getenv(JOB_VARIABLE), &sources),
    };
    const char *forbidden = filter_obstacle(NEED_SCHEDULING);
    static struct membership membership;

    if (forbidden == NULL)
        forbidden = filter_obstacle(NEED_START_UP);
    if (forbidden != NULL)
        return rules_fail(error, (struct origin){.source = "start-up"},
                          "the seccomp filter forbids %s; allow that call", forbidden);
    guest_guard_before_joining(domain, choice.group);
    if (!membership_begin(&membership, &sources, choice, error))
        return false;
    shared_settle(&membership.domain);
    if (membership.domain.is_shared)
        ledger_note_started(ledger_find(membership.domain.region->ledgers, choice.token.key));
    if (startup_adopt(&membership)) {
        guest_guard_after_joining();
        exit_report_start();
        return true;
    }
    process.ledger = NULL;
    membership_end(&membership);
    return rules_fail_memory(error, (struct origin){.source = "start-up"});
}

void startup_after_fork(void)
{
    process.pid = os_pid();
    domain_forget_parent(&process.domain);
    if (process.counters != &process.domain.region->counters)
        counters_clear(process.counters);
    classify_after_fork();
    fd_table_after_fork();
    call_after_fork();
    accounting_start();
    dirty_runs_after_fork();
    tails_after_fork();
    reopen_after_fork();
}
