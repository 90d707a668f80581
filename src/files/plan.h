/* The match rules, worked out once for each descriptor.
 *
 * A plan is either a class, or the rules that fit the file and must be tried against each call. */
#ifndef RWSCHED_FILES_PLAN_H
#define RWSCHED_FILES_PLAN_H

#include "os/system.h"
#include "os/text.h"
#include "rules/condition.h"

/* Set in a class that a foreign match line gave. */
enum {
    BY_FOREIGN_LINE = 1 << 15,
};

/* Whose file is being classified, where the tracer does it on a descriptor of its own. */
struct principal {
    struct file_facts file; /* but for the path */
    long status_flags;
    const char *thread_name;
    const char *title;
};

/* NULL for this process's own files. */
extern THREAD_LOCAL const struct principal *principal;

/* Takes up the domain's match lines as they are now. Plans already made stay valid. Returns false
 * if that cannot be done at the moment. One thread at a time. */
bool plan_follow_rules(void);

bool plan_needs_paths(void);

uint16_t plan_for_file(const struct file_facts *file);
uint16_t plan_class_for_call(uint16_t plan, enum operation operation, uint64_t size);

static inline uint16_t plan_class(uint16_t plan, enum operation operation, uint64_t size)
{
    return (plan & ~BY_FOREIGN_LINE) < CLASS_SLOTS ? plan
                                                   : plan_class_for_call(plan, operation, size);
}

/* Says which rules fit the file, for the debug log. */
void plan_describe(const struct file_facts *file, struct text *text);

/* Some thread has a new name. */
void plan_note_rename(void);

#endif
