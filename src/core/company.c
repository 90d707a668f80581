#include "core/company.h"

#define LONGEST_COUNT SECOND
#define MEMORY SECOND

/* With no count to go by, company is assumed for this long. */
#define PROBATION (150 * MILLISECOND)

enum {
    /* The file system adds requests of its own to ours: a few, and one for each so many. */
    FEW = 5,
    OWN_PER_EXTRA = 64,
};

bool company_observe(struct company *company, const struct disk_reading *reading)
{
    const uint64_t now = reading->at;
    const uint64_t arrivals = reading->requests + reading->in_flight;
    const uint64_t elapsed = now - company->count_began;
    const bool is_stale = elapsed > 2 * LONGEST_COUNT;
    const bool has_others = subtract_or_zero(arrivals, company->arrivals_before) >
                            company->own + company->own / OWN_PER_EXTRA + FEW;

    if (is_stale || has_others || elapsed >= LONGEST_COUNT)
        *company = (struct company){
            .count_began = now,
            .arrivals_before = arrivals,
            .stays_until = is_stale     ? now + PROBATION
                           : has_others ? now + MEMORY
                                        : company->stays_until,
        };
    return now < company->stays_until;
}
