/* The units and capacities that every layer shares. */
#ifndef RWSCHED_CORE_UNITS_H
#define RWSCHED_CORE_UNITS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Times are nanoseconds on a monotonic clock. */
#define MICROSECOND UINT64_C(1000)
#define MILLISECOND UINT64_C(1000000)
#define SECOND UINT64_C(1000000000)
#define NEVER UINT64_MAX

#define KIB UINT64_C(1024)
#define MIB (KIB * KIB)
#define GIB (KIB * MIB)

/* A token is 1/64 ns of disk time: a 50M IOPS model is still priced to 0.1%. */
#define TOKENS_PER_NS UINT64_C(64)

/* The unit in which the kernel counts blocks. */
#define SECTOR UINT64_C(512)

/* An odd multiplier that spreads keys over a table. */
#define SCATTER UINT64_C(0x9e3779b97f4a7c15)

/* On the path of a cache hit. The linker puts these together, in few pages and cache lines. */
#define HOT __attribute__((hot))

#define ARRAY_LENGTH(array) (sizeof(array) / sizeof((array)[0]))

__extension__ typedef unsigned __int128 uint128_t;

enum direction {
    DIR_READ,
    DIR_WRITE,
};

enum {
    DIRECTIONS = 2,
    MAX_DEVICES = 64,
    MAX_USER_CLASSES = 256,
    MAX_CLASS_DEPTH = 8,
    /* Jobs nest, and so do their caps. Each level has half as many as the one above. */
    CAP_LEVELS = 3,
    TOP_CAPS = 64,
    MAX_CAPS = TOP_CAPS + TOP_CAPS / 2 + TOP_CAPS / 4,
    MAX_TREE_DEPTH = MAX_CLASS_DEPTH + CAP_LEVELS,
    MAX_CLASS_NAME = 255,
    MAX_DEVICE_LIMITS = 512,
    MAX_SHARES = 100000,
    DEFAULT_SHARES = 100,
    FIRST_REQUEST_SPAN = 64,
    REQUEST_SLOTS = 16384,
};

/* Classes that always exist, at the same index in every table. */
enum {
    CLASS_ROOT,
    CLASS_BYPASS,
    CLASS_FOREGROUND,
    CLASS_DEFAULT,
    CLASS_BACKGROUND,
    BUILTIN_CLASSES,
    CLASS_SLOTS = BUILTIN_CLASSES + MAX_USER_CLASSES,
    /* The fair queue's tree has the classes, and after them the caps (core/cap.h). */
    TREE_SLOTS = CLASS_SLOTS + MAX_CAPS,
};

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
    return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
    return a > b ? a : b;
}

static inline uint64_t divide_up(uint64_t value, uint64_t divisor)
{
    return value / divisor + (value % divisor != 0);
}

static inline uint64_t subtract_or_zero(uint64_t a, uint64_t b)
{
    return a > b ? a - b : 0;
}

/* 0 stands for "none". */
static inline uint64_t least_given(uint64_t a, uint64_t b)
{
    return a == 0 || b == 0 ? a | b : min_u64(a, b);
}

/* value x numerator / denominator, kept small enough for a few to be added. */
static inline uint64_t scale(uint64_t value, uint64_t numerator, uint64_t denominator)
{
    const uint128_t scaled = (uint128_t)value * numerator / max_u64(denominator, 1);

    return scaled < NEVER / 4 ? (uint64_t)scaled : NEVER / 4;
}

/* How far wrapping counter `a` leads `b`. Every comparison of rovers and accounts uses this. */
static inline int64_t wrap_lead(uint64_t a, uint64_t b)
{
    return (int64_t)(a - b);
}

static inline uint64_t wrap_max(uint64_t a, uint64_t b)
{
    return wrap_lead(a, b) > 0 ? a : b;
}

#endif
