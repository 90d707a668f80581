/* Seastar's io_properties.yaml. */
#ifndef RWSCHED_CLI_SEASTAR_H
#define RWSCHED_CLI_SEASTAR_H

#include "rules/rules.h"

/* Adds a device rule for each disk. `source` must outlive the rules. */
bool seastar_read(struct rules *rules, const char *yaml, size_t length, const char *source,
                  struct rules_error *error);

#endif
