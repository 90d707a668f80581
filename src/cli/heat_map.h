/* Read latency over read IOPS and write bandwidth, as SVG. */
#ifndef RWSCHED_CLI_HEAT_MAP_H
#define RWSCHED_CLI_HEAT_MAP_H

#include "core/cost.h"

#include <stdio.h>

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

#endif
