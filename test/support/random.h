/* A seeded generator (SplitMix64), so that a failing property test can be repeated. */
#ifndef RWSCHED_TEST_RANDOM_H
#define RWSCHED_TEST_RANDOM_H

#include <stdint.h>

static inline uint64_t random_next(uint64_t *state)
{
    uint64_t value = *state += UINT64_C(0x9e3779b97f4a7c15);

    value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
    return value ^ (value >> 31);
}

/* Both ends are included. */
static inline uint64_t random_between(uint64_t *state, uint64_t least, uint64_t most)
{
    return least + random_next(state) % (most - least + 1);
}

#endif
