/* Which of a domain's rules a member may follow, when other users can write to the region.
 *
 * A match line is judged inside the member, and the counters show the outcome. So a line that tests
 * a path, a descriptor or a variable would tell its author what /proc does not; and an option such
 * as `uring=deny` would change a result. The region cannot say who wrote it, but a file has an
 * owner. Whoever sets such rules therefore lists them in a voucher, a file beside the domain's, and
 * a member follows only those that root or its own user has vouched for. */
#ifndef RWSCHED_DOMAIN_TRUST_H
#define RWSCHED_DOMAIN_TRUST_H

#include "domain/region.h"

/* Before the rules go into the domain at `path`. Does nothing if no voucher could be needed. */
void trust_vouch(const struct domain *domain, const char *path, const struct rules *rules);

/* Takes out of a member's copies what nobody has vouched for. Returns false if a line was lost. */
bool trust_vet(const struct domain *domain, const char *path, struct match_list *list,
               struct settings *options);

/* Removes this user's voucher; root removes everybody's. */
void trust_remove_vouchers(const char *path);

#endif
