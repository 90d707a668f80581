/* What the libFuzzer targets share. test/scripts/fuzzers.sh builds and runs them. */
#ifndef RWSCHED_TEST_FUZZ_H
#define RWSCHED_TEST_FUZZ_H

#include "rules/condition.h"

#include <assert.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline const char *fuzz_thread_name(void)
{
    return "compact-1";
}

static inline void try_match(const struct match_rule *match)
{
    static char *const environment[] = {"ROLE=backup", NULL};

    match_fits(match, &(struct file_facts){"/var/lib/db/t.ibd", 7, true, {"db", "db"}, environment},
               NULL);
    match_fits(match, NULL, &(struct call_facts){OP_WRITE, 4096, fuzz_thread_name, "db: writer"});
}

/* A refusal must say where. */
static inline void check_refusal(const struct rules_error *error)
{
    assert(strncmp(error->message, "input:", strlen("input:")) == 0);
}

#endif
