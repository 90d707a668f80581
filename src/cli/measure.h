/* Putting load on a scratch file, for `rwsched tune`. */
#ifndef RWSCHED_CLI_MEASURE_H
#define RWSCHED_CLI_MEASURE_H

#include "core/units.h"

#include <libaio.h>

#define LARGEST_BLOCK MIB

enum {
    MAX_LOAD_DEPTH = 128,
};

/* One direction's part of a load. */
struct stream_load {
    uint64_t block; /* 0 for none */
    unsigned depth;
    bool is_random;
    double rate; /* requests a second, or 0 for as many as the disk takes */
};

struct measurement {
    double rate[DIRECTIONS];
    uint64_t read_p99; /* from when a read was due */
};

/* These end the program if they fail. The file has no name, so it is gone when the process is. */
void scratch_open(const char *directory);

struct measurement scratch_run(const struct stream_load load[DIRECTIONS], uint64_t duration);

/* Writes more of the file for up to `duration`, since reading a hole never reaches the disk. */
void scratch_grow(uint64_t up_to, uint64_t duration);

#endif
