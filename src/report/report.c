#include "report/report.h"

#include "domain/shared.h"

struct figure report_device_name(const struct region *region, size_t device)
{
    return figure_of_device(catalog_device_number(region, device));
}

void report_sum(const struct report_source *source, size_t device, uint16_t ancestor,
                struct summary *summary)
{
    *summary = (struct summary){0};
    for (size_t id = 0; id < catalog_class_count(source->region); id++) {
        if (class_is_within(&source->region->control.scheduler, (uint16_t)id, ancestor))
            summary_add(summary, counters_find(source->counters, device, id));
    }
}

bool report_next_row(const struct report_source *source, struct report_row *row)
{
    while (row->position / MAX_DEVICES < catalog_class_count(source->region)) {
        row->class_id = row->position / MAX_DEVICES;
        row->device = row->position++ % MAX_DEVICES;

        const struct pair_counters *const pair =
            layout_is_home(&source->region->catalog.layout, row->device)
                ? counters_find(source->counters, row->device, row->class_id)
                : NULL;

        if (pair == NULL)
            continue;
        row->summary = (struct summary){0};
        summary_add(&row->summary, pair);
        if (summary_is_empty(&row->summary))
            continue;
        row->class_name = catalog_class_name(source->region, row->class_id);
        row->device_name = report_device_name(source->region, row->device);
        return true;
    }
    return false;
}

bool report_next_job(const struct domain *domain, struct report_job *job)
{
    while (domain != NULL && job->position < MAX_LEDGERS) {
        const struct ledger *const ledger = &domain->region->ledgers[job->position++];
        const struct job_terms terms = ledger->terms;
        const uint64_t values[CLASS_KEYS] = {[CLASS_YIELD] = terms.yield.is_own != 0,
                                             [CLASS_YIELD_LATENCY] = terms.yield.goal,
                                             [CLASS_YIELD_MIN] = terms.yield.floor};

        job->settings.given = 0;
        for (unsigned key = 0; key < CLASS_KEYS; key++) {
            const uint64_t value = key < LIMIT_KINDS ? terms.cap.rate[key] : values[key];

            if (value != 0)
                settings_put(&job->settings, key, value);
        }
        if (job->settings.given == 0 || shared_job_is_over(domain->fd, ledger, ledger->job))
            continue;
        job->pid = ledger->command;
        job->class_id = checked_class(terms.class_id);
        return true;
    }
    return false;
}

uint64_t report_target(struct region *region, size_t class_id)
{
    struct scheduler *const scheduler = &region->control.scheduler;

    return class_at(scheduler, class_at(scheduler, class_id)->target_of)->p99;
}

size_t report_size(const struct report_source *source)
{
    /* Five full histograms, and a name that is all escapes on every line. */
    const size_t most_for_a_row = 256 * KIB;

    return (min_u64(source->counters->pairs_used, MAX_COUNTED_PAIRS) + MAX_DEVICES) *
           most_for_a_row;
}
