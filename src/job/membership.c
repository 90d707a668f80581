#include "job/membership.h"

#include "domain/trust.h"
#include "os/log.h"
#include "os/system.h"

#include <errno.h>
#include <sys/file.h>

static const struct origin start_up = {.source = "start-up"};

static bool join(struct membership *membership, struct rules_error *why)
{
    if (apply_rules(&membership->domain, membership->rules, APPLY_JOIN, &membership->classes, why))
        return true;
    shared_close(&membership->domain);
    return false;
}

static void warn_alone(const struct rules_error *why, struct domain_choice choice)
{
    log_line(LOG_WARN, "%s (%s)", why->message,
             choice.new_job == 0 ? "the process is scheduled on its own"
             : shared_is_private(choice.name)
                 ? "each process is scheduled on its own, with the whole of any limit"
                 : "the job is scheduled on its own");
}

static bool create(struct membership *membership, const struct address *address,
                   bool may_be_nameless, struct rules_error *why)
{
    struct domain *const domain = &membership->domain;
    const bool has_room = shared_create(domain, address, false, why);
    enum shared_result result = SHARED_REFUSED;

    if (!has_room && !(may_be_nameless && shared_create(domain, address, true, why)))
        return false;
    shared_attend(domain->fd, ANY_JOB);
    if (apply_rules(domain, membership->rules, APPLY_CREATE, &membership->classes, why))
        result = has_room ? shared_publish(domain->fd, address, why) : SHARED_OK;
    if (result == SHARED_OK && has_room)
        trust_vouch(domain, address->path, membership->rules);
    if (result == SHARED_OK && domain->is_named)
        marker_note_creation(address->name, address->path, membership->rules);
    if (result == SHARED_OK && !has_room)
        membership->path[0] = '\0';
    if (result == SHARED_OK)
        return true;
    shared_close(domain);
    return result == SHARED_TAKEN && shared_open(domain, address, why) == SHARED_OK &&
           join(membership, why);
}

/* A private domain that is absent is made again, for a process that outlived the monitor. */
static enum shared_result find_domain(struct membership *membership, struct domain_choice choice,
                                      struct address *address)
{
    struct rules_error why;
    enum shared_result result = SHARED_REFUSED;

    if (choice.name == NULL)
        return SHARED_REFUSED;
    if (shared_address(choice.name, choice.group, address, &why))
        result = choice.token.key != 0 && shared_reopen(&membership->domain, address,
                                                        choice.token.identity, choice.token.monitor)
                     ? SHARED_OK
                     : shared_open(&membership->domain, address, &why);
    if (result == SHARED_ABSENT && shared_is_private(choice.name) && choice.token.key == 0 &&
        choice.new_job == 0) {
        rules_fail(&why, (struct origin){.source = choice.name},
                   "the job that had this domain has ended");
        result = SHARED_REFUSED;
    }
    if (result == SHARED_REFUSED)
        warn_alone(&why, choice);
    return result;
}

static bool begin(struct membership *membership, const struct rule_sources *sources,
                  struct domain_choice choice, struct rules_error *error)
{
    struct address address;
    struct rules_error why;
    const enum shared_result found = find_domain(membership, choice, &address);
    struct rule_sources own = *sources;

    membership->rules->job = choice.new_job != 0     ? choice.new_job
                             : choice.token.is_outer ? 0
                                                     : choice.token.key;
    membership->rules->is_repeat =
        found == SHARED_OK && choice.token.key != 0 && !choice.token.is_outer;
    membership->rules->is_inner = choice.token.is_outer;
    own.file_may_be_unreadable = membership->rules->is_repeat;
    if (found != SHARED_REFUSED)
        memcpy(membership->path, address.path, strlen(address.path) + 1);
    if ((found == SHARED_OK &&
         !apply_import_classes(&membership->domain, membership->rules, error)) ||
        !rules_load(membership->rules, &own, error))
        return false;
    if (found != SHARED_REFUSED) {
        if (found == SHARED_OK
                ? join(membership, &why)
                : create(membership, &address,
                         choice.new_job != 0 && shared_is_private(choice.name), &why))
            return true;
        warn_alone(&why, choice);
    }
    if (!domain_create_private(&membership->domain))
        return rules_fail_memory(error, start_up);
    return apply_rules(&membership->domain, membership->rules, APPLY_CREATE, &membership->classes,
                       error);
}

static void enrol(struct membership *membership, struct domain_choice choice)
{
    struct domain *const domain = &membership->domain;
    const uint64_t outer = choice.token.key != membership->rules->job ? choice.token.key : 0;

    membership->ledger =
        job_init(&membership->job, domain, membership->rules, &membership->classes, outer);
    if (!domain->is_shared)
        return;
    shared_attend(domain->fd, ANY_JOB);

    struct ledger *ledger = membership->ledger;

    for (size_t i = 0; ledger != NULL && i < MAX_LEDGERS; i++) {
        shared_attend(domain->fd, ledger->job);
        ledger = ledger_find(domain->region->ledgers, ledger->outer);
    }
}

bool membership_begin(struct membership *membership, const struct rule_sources *sources,
                      struct domain_choice choice, struct rules_error *error)
{
    memset(membership, 0, sizeof *membership);
    membership->rules = rules_new();
    if (membership->rules == NULL)
        return rules_fail_memory(error, start_up);
    if (!begin(membership, sources, choice, error)) {
        membership_end(membership);
        return false;
    }
    enrol(membership, choice);
    return true;
}

void membership_end(struct membership *membership)
{
    rules_free(membership->rules);
    membership->rules = NULL;
    if (membership->domain.region != NULL)
        shared_close(&membership->domain);
}

long membership_remove_domain(const char *path)
{
    const long result = os_syscall(SYS_unlinkat, AT_FDCWD, (long)path, 0);

    if (result == 0 || result == -ENOENT) {
        trust_remove_vouchers(path);
        marker_remove(path);
    }
    return result;
}
