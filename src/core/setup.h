/* Giving a scheduler its classes and devices, and changing them while requests wait.
 * Callers hold the lock, and grant what can go afterwards. */
#ifndef RWSCHED_CORE_SETUP_H
#define RWSCHED_CORE_SETUP_H

#include "core/state.h"

enum {
    NO_ROOM = -1,
};

/* Every key at its default. `model` may be NULL. */
struct device_config device_config_default(const struct disk_model *model);

uint32_t builtin_class_shares(size_t class_id);

/* Adds the built-in classes to a zeroed scheduler. */
void scheduler_init(struct scheduler *scheduler);

/* These return the new index, or NO_ROOM. */
int scheduler_add_class(struct scheduler *scheduler, uint16_t parent);
int scheduler_add_device(struct scheduler *scheduler, const struct device_config *config,
                         uint64_t now);

/* Forgets what a device has learnt and its limits, for another disk to have it. A lane's limits are
 * its home's, and stay. */
void scheduler_reset_device(struct scheduler *scheduler, size_t index, bool is_lane, uint64_t now);

/* Gives each lane its part of `config`, disturbing only those that differ. The lanes must exist. */
void scheduler_divide_device(struct scheduler *scheduler, const struct lanes *lanes,
                             const struct device_config *config, uint64_t now);

void scheduler_set_limits(struct scheduler *scheduler, uint16_t class_id,
                          const struct limit_config *config, uint64_t now);

/* Returns false if MAX_DEVICE_LIMITS pairs of class and device have limits already. */
bool scheduler_set_device_limits(struct scheduler *scheduler, uint16_t class_id, size_t device,
                                 const struct limit_config *config, uint64_t now);

/* Whether, where their branches part, the first has more shares. */
bool scheduler_outranks(const struct scheduler *scheduler, uint16_t class_id, uint16_t other);

/* After a change to the classes: works out whose calls count for a target, and who is below one. */
void scheduler_derive_targets(struct scheduler *scheduler);

#endif
