/* Each test file ends with SUITE(...), and suite.c runs all that are linked in, speaking TAP. */
#ifndef RWSCHED_TEST_SUITE_H
#define RWSCHED_TEST_SUITE_H

#include <check.h>
#include <stddef.h>

struct test_entry {
    const TTest *const *test;
    int repeats; /* `_i` counts from 0 */
};

#define ONCE(test)                                                                                 \
    {                                                                                              \
        &(test), 1                                                                                 \
    }
#define TIMES(test, count)                                                                         \
    {                                                                                              \
        &(test), (int)(count)                                                                      \
    }
#define FOR_EACH(test, table) TIMES(test, sizeof(table) / sizeof((table)[0]))

void suite_register(const char *name, const struct test_entry *entries, size_t count);

#define SUITE(name, ...)                                                                           \
    __attribute__((constructor)) static void register_suite(void)                                  \
    {                                                                                              \
        const struct test_entry entries[] = {__VA_ARGS__};                                         \
        suite_register(name, entries, sizeof entries / sizeof entries[0]);                         \
    }

void check_between(double value, double least, double most, const char *text, const char *file,
                   int line);

#define assert_between(value, least, most)                                                         \
    check_between((double)(value), (double)(least), (double)(most), #value, __FILE__, __LINE__)
#define assert_near(value, target, tolerance)                                                      \
    assert_between(value, (double)(target) * (1 - (tolerance)),                                    \
                   (double)(target) * (1 + (tolerance)))

#endif
