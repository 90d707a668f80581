/* Telling a class's target (core/targets.h) how long its calls take. */
#ifndef RWSCHED_DOMAIN_TIMING_H
#define RWSCHED_DOMAIN_TIMING_H

#include "domain/region.h"

/* For a call that has reached the disk. Mostly takes no lock. Warns if the target cannot be held.
 */
void timing_note_call(struct domain *domain, uint8_t device, uint16_t class_id,
                      struct timed_call call, uint64_t now);

#endif
