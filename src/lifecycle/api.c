/* rwsched.h. */
#pragma GCC visibility push(default)
#include "rwsched.h"
#pragma GCC visibility pop

#include "files/classify.h"
#include "process/bus_error.h"
#include "process/process.h"
#include "report/totals.h"

#include <errno.h>

static bool is_active(void)
{
    bus_error_unblock();
    return process_is_active();
}

static int find_class(const char *name)
{
    if (!is_active())
        return -ENOSYS;
    if (name == NULL)
        return -EINVAL;

    const int id = catalog_find_class(process.domain.region, name);

    return id >= 0 ? id : -ENOENT;
}

/* 0 for NULL, which hands the choice back to the rules. */
static int choose_class(const char *name)
{
    const int id = name == NULL && is_active() ? 0 : find_class(name);

    if (id > 0)
        catalog_use_class(&process.domain, (uint16_t)id);
    return id;
}

static int change_class(const char *name, unsigned key, uint64_t value)
{
    const int id = find_class(name);
    struct settings change = {.given = 0};

    if (id < 0 || id == CLASS_BYPASS)
        return id < 0 ? id : -EINVAL;
    settings_put(&change, key, value);
    return catalog_change_class(&process.domain, (uint16_t)id, &change) ? 0 : -EDEADLK;
}

int rwsched_is_active(void)
{
    return is_active();
}

int rwsched_add_class(const char *name)
{
    struct rules_error error;

    if (!is_active())
        return -ENOSYS;
    if (name == NULL || !rules_check_class_name(name, (struct origin){"", 0}, &error))
        return -EINVAL;
    return catalog_define_class(&process.domain, name) != NO_ROOM ? 0 : -ENOSPC;
}

int rwsched_set_thread_class(const char *name)
{
    const int id = choose_class(name);

    if (id < 0)
        return id;
    thread_chosen_class = (uint16_t)id;
    return 0;
}

int rwsched_set_fd_class(int fd, const char *name)
{
    const int id = choose_class(name);

    if (id < 0 || os_fd_identity(fd) == 0)
        return id < 0 ? id : -EBADF;

    struct fd_entry *const entry = fd_find_or_add(fd);

    if (entry == NULL)
        return -ENOMEM;
    entry->chosen_class = (uint16_t)id;
    return 0;
}

int rwsched_set_shares(const char *name, uint32_t shares)
{
    return shares >= 1 && shares <= MAX_SHARES ? change_class(name, CLASS_SHARES, shares) : -EINVAL;
}

int rwsched_set_limit(const char *name, enum rwsched_limit limit, uint64_t per_second)
{
    static const enum limit_kind kinds[] = {
        [RWSCHED_RBPS] = LIMIT_RBPS,   [RWSCHED_WBPS] = LIMIT_WBPS,   [RWSCHED_BPS] = LIMIT_BPS,
        [RWSCHED_RIOPS] = LIMIT_RIOPS, [RWSCHED_WIOPS] = LIMIT_WIOPS, [RWSCHED_IOPS] = LIMIT_IOPS,
    };

    if ((unsigned)limit >= ARRAY_LENGTH(kinds) || per_second == 0)
        return -EINVAL;
    return change_class(name, kinds[limit],
                        per_second == RWSCHED_UNLIMITED ? UNLIMITED : per_second);
}

static struct rwsched_times export_times(const struct time_summary *times)
{
    return (struct rwsched_times){
        .total_ns = times->total,
        .p50_ns = summary_percentile(times, 50),
        .p99_ns = summary_percentile(times, 99),
        .max_ns = times->longest,
    };
}

static struct rwsched_direction export_direction(const struct direction_summary *summary)
{
    return (struct rwsched_direction){summary->ops, summary->parts, summary->bytes,
                                      export_times(&summary->queue), export_times(&summary->disk)};
}

int rwsched_get_counters(const char *name, struct rwsched_counters *counters, size_t size)
{
    const int id = find_class(name);
    struct summary summary = {0};

    if (id < 0 || counters == NULL)
        return id < 0 ? id : -EINVAL;
    for (size_t device = 0; device < MAX_DEVICES; device++)
        summary_add(&summary, counters_find(&process.domain.region->counters, device, (size_t)id));

    const struct rwsched_counters all = {
        .read = export_direction(&summary.directions[DIR_READ]),
        .write = export_direction(&summary.directions[DIR_WRITE]),
        .flushes = summary.tallies[TALLY_FLUSH].ops,
        .discards = summary.tallies[TALLY_DISCARD].ops,
        .discarded_bytes = summary.tallies[TALLY_DISCARD].bytes,
    };

    memset(counters, 0, size);
    memcpy(counters, &all, min_u64(size, sizeof all));
    return 0;
}
