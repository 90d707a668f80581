/* Counters in the forms that other tools read. */
#ifndef RWSCHED_CLI_FORMATS_H
#define RWSCHED_CLI_FORMATS_H

#include "report/report.h"

void format_prometheus(struct text *text, const struct report_source *source);

/* As a cgroup's files show them: by device, summed over a class and all below it. */
void format_io_stat(struct text *text, const struct report_source *source, uint16_t class_id);
void format_blkio(struct text *text, const struct report_source *source, uint16_t class_id);

#endif
