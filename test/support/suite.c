#include "support/suite.h"

#include <stdlib.h>

enum {
    TIMEOUT_SECONDS = 60,
};

static SRunner *runner;

void suite_register(const char *name, const struct test_entry *entries, size_t count)
{
    Suite *const suite = suite_create(name);
    TCase *const tests = tcase_create(name);

    tcase_set_timeout(tests, TIMEOUT_SECONDS);
    for (size_t i = 0; i < count; i++)
        tcase_add_loop_test(tests, *entries[i].test, 0, entries[i].repeats);
    suite_add_tcase(suite, tests);
    if (runner == NULL)
        runner = srunner_create(NULL);
    srunner_add_suite(runner, suite);
}

void check_between(double value, double least, double most, const char *text, const char *file,
                   int line)
{
    ck_assert_msg(value >= least && value <= most, "%s:%d: %s is %g, outside %g to %g", file, line,
                  text, value, least, most);
}

int main(void)
{
    srunner_set_tap(runner, "-");
    srunner_run_all(runner, CK_SILENT);
    srunner_free(runner);
    return EXIT_SUCCESS;
}
