/* What `--summary` prints as a job ends. */
#ifndef RWSCHED_CLI_SUMMARY_H
#define RWSCHED_CLI_SUMMARY_H

#include "job/membership.h"

enum summary_format {
    SUMMARY_TEXT = 1,
    SUMMARY_JSON,
};

/* For a job that yields, first watches the disks for a moment. */
void summary_begin(const struct membership *membership, enum summary_format format);

void summary_print(const struct membership *membership);

#endif
