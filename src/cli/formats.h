/* Formats: Prometheus's, a cgroup's and Seastar's, a heat map, and the view of the host. */
#ifndef RWSCHED_CLI_FORMATS_H
#define RWSCHED_CLI_FORMATS_H

#include "core/cost.h"
#include "inspect/host_load.h"
#include "os/text.h"
#include "report/report.h"
#include "rules/rules.h"

#include <stdio.h>

void format_prometheus(struct text *text, const struct report_source *source);

/* As a cgroup's files show them: by device, summed over a class and all below it. */
void format_io_stat(struct text *text, const struct report_source *source, uint16_t class_id);
void format_blkio(struct text *text, const struct report_source *source, uint16_t class_id);

/* Adds a device rule for each disk. `source` must outlive the rules. */
bool seastar_read(struct rules *rules, const char *yaml, size_t length, const char *source,
                  struct rules_error *error);

#define MAP_READ_BLOCK (4 * KIB)
#define MAP_WRITE_BLOCK (128 * KIB)

enum {
    MAP_CELLS = 8,
};

/* Cell i along an axis asks for (i + 1/2) / MAP_CELLS of that axis's figure in the model. */
struct heat_map {
    const char *directory;
    struct disk_model model;
    uint64_t read_p99[MAP_CELLS]
                     [MAP_CELLS]; /* by writes, then reads; NEVER if the disk fell behind */
};

void heat_map_write(FILE *file, const struct heat_map *map);

enum {
    HOST_VIEW_SIZE = 64 * 1024,
};

/* Lines that are fit for a terminal. */
void host_view_text(struct text *text, const struct host_load *load);
void host_view_json(struct text *text, const struct host_load *load);

#endif
