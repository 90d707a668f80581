#include "domain/membership.h"

#include "domain/marker.h"
#include "domain/shared.h"
#include "domain/trust.h"
#include "os/log.h"
#include "os/system.h"

#include <sys/file.h>

static const struct origin start_up = {.source = "start-up"};

static void warn_alone(const struct rules_error *why)
{
    log_line(LOG_WARN, "%s (the process is scheduled on its own)", why->message);
}

static bool join(struct membership *membership, struct rules_error *why)
{
    if (apply_rules(&membership->domain, membership->rules, APPLY_JOIN, &membership->classes, why))
        return true;
    shared_close(&membership->domain);
    return false;
}

static bool create(struct membership *membership, const struct address *address, int *creator_fd,
                   struct rules_error *why)
{
    struct domain *const domain = &membership->domain;
    const int fd = shared_create(domain, address, why);
    enum shared_result result = SHARED_REFUSED;

    if (fd < 0)
        return false;
    if (creator_fd != NULL)
        os_syscall(SYS_flock, fd, LOCK_EX);
    if (apply_rules(domain, membership->rules, APPLY_CREATE, &membership->classes, why))
        result = shared_publish(fd, address, why);
    if (result == SHARED_OK)
        trust_vouch(domain, address->path, membership->rules);
    if (result == SHARED_OK && creator_fd == NULL)
        marker_note_creation(address->name, address->path, membership->rules);
    if (result == SHARED_OK && creator_fd != NULL)
        *creator_fd = fd;
    else
        os_close(fd);
    if (result == SHARED_OK)
        return true;
    shared_close(domain);
    return result == SHARED_TAKEN && shared_open(domain, address, why) == SHARED_OK &&
           join(membership, why);
}

/* Returns SHARED_ABSENT only for a domain that this process may make. */
static enum shared_result find_domain(struct membership *membership, struct domain_choice choice,
                                      struct address *address)
{
    struct rules_error why;
    enum shared_result result = SHARED_REFUSED;

    if (choice.name == NULL)
        return SHARED_REFUSED;
    if (shared_address(choice.name, choice.group, address, &why))
        result = shared_open(&membership->domain, address, &why);
    if (result == SHARED_ABSENT && choice.creator_fd == NULL &&
        strncmp(choice.name, PRIVATE_PREFIX, strlen(PRIVATE_PREFIX)) == 0) {
        rules_fail(&why, (struct origin){.source = choice.name},
                   "the 'rwsched run' that made this domain has ended");
        result = SHARED_REFUSED;
    }
    if (result == SHARED_REFUSED)
        warn_alone(&why);
    return result;
}

static bool begin(struct membership *membership, const struct rule_sources *sources,
                  struct domain_choice choice, struct rules_error *error)
{
    struct address address;
    struct rules_error why;
    const enum shared_result found = find_domain(membership, choice, &address);
    const bool continues_job = found == SHARED_OK && choice.job.key != 0 && !choice.is_first_of_job;
    struct rule_sources own = *sources;

    own.file_may_be_unreadable = continues_job;
    membership->rules->job = choice.job.key;
    membership->rules->is_repeat = continues_job;
    if (found != SHARED_REFUSED)
        memcpy(membership->path, address.path, strlen(address.path) + 1);
    if ((found == SHARED_OK &&
         !apply_import_classes(&membership->domain, membership->rules, error)) ||
        !rules_load(membership->rules, &own, error))
        return false;
    if (found != SHARED_REFUSED) {
        if (found == SHARED_OK ? join(membership, &why)
                               : create(membership, &address, choice.creator_fd, &why)) {
            /* The domain's limits may have been changed since the job began, and that applies to
             * it. */
            if (continues_job)
                membership->classes.capped_keys = choice.job.capped_keys;
            return true;
        }
        warn_alone(&why);
    }
    if (!domain_create_private(&membership->domain))
        return rules_fail_memory(error, start_up);
    return apply_rules(&membership->domain, membership->rules, APPLY_CREATE, &membership->classes,
                       error);
}

bool membership_begin(struct membership *membership, const struct rule_sources *sources,
                      struct domain_choice choice, struct rules_error *error)
{
    memset(membership, 0, sizeof *membership);
    membership->rules = rules_new();
    if (membership->rules == NULL)
        return rules_fail_memory(error, start_up);
    if (begin(membership, sources, choice, error))
        return true;
    membership_end(membership);
    return false;
}

void membership_end(struct membership *membership)
{
    rules_free(membership->rules);
    membership->rules = NULL;
    if (membership->domain.region != NULL)
        shared_close(&membership->domain);
}
