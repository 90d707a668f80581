/* Putting load on a scratch file, for `rwsched tune`. */
#ifndef RWSCHED_CLI_MEASURE_H
#define RWSCHED_CLI_MEASURE_H

#include "core/units.h"

#include <libaio.h>

#define LARGEST_BLOCK MIB

enum {
    MAX_LOAD_DEPTH = 128,
};

/* The file has no name, so it is gone when the process is, however that ends. */
struct scratch {
    int fd;
    uint64_t size;
    io_context_t context;
    char *buffers[DIRECTIONS];
    uint64_t random;
    uint64_t next_offset[DIRECTIONS];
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

/* These say what went wrong, if they return false. */
bool scratch_open(struct scratch *scratch, const char *directory);
bool scratch_run(struct scratch *scratch, const struct stream_load load[DIRECTIONS],
                 uint64_t duration, struct measurement *result);

/* Writes more of the file for up to `duration`, since reading a hole never reaches the disk. */
bool scratch_grow(struct scratch *scratch, uint64_t up_to, uint64_t duration);
void scratch_close(struct scratch *scratch);

#endif
