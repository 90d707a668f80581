/* Noticing that a domain has vanished.
 *
 * systemd's RemoveIPC deletes what a user other than root has in /dev/shm when that user logs out,
 * or the unit stops. The next member would make the domain afresh, with whatever rules it happens
 * to have. So such a domain leaves a marker in /tmp, until `rwsched remove` or a reboot. */
#ifndef RWSCHED_JOB_MARKER_H
#define RWSCHED_JOB_MARKER_H

#include "rules/rules.h"

#include <sys/types.h>

/* For the process that has just made a domain. Warns if it replaces one that had other rules. */
void marker_note_creation(const char *name, const char *path, const struct rules *rules);

/* The domain's rules are no longer those that it was made with. */
void marker_note_change(const char *path);

void marker_remove(const char *path);

#endif
