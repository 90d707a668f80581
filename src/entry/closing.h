/* Closing descriptors. The kernel keeps a file for a request that it has been given, but one that
 * we hold has only a number, and would land in whichever file gets that number next. */
#ifndef RWSCHED_ENTRY_CLOSING_H
#define RWSCHED_ENTRY_CLOSING_H

#include <stdbool.h>

#include "process/next.h"

/* Bracket anything that closes or replaces the numbers from `first` to `last`. */
void closing_begin(unsigned first, unsigned last);
void closing_end(unsigned first, unsigned last);

/* Makes a call of close_range. */
int closing_range(struct next_call call);

/* Sends all that is held or waits, on any descriptor. */
void closing_dispatch_everything(void);

/* The kernel is about to close every descriptor. */
void closing_before_exit(void);

static inline void closing_begin_one(int fd)
{
    closing_begin((unsigned)fd, (unsigned)fd);
}

static inline void closing_end_one(int fd)
{
    closing_end((unsigned)fd, (unsigned)fd);
}

/* The end of a hook whose call closes or replaces `fd`. */
#define RETURN_CLOSING(type, fd, call)                                                             \
    do {                                                                                           \
        const int closed = (fd);                                                                   \
        closing_begin_one(closed);                                                                 \
        type result = (call);                                                                      \
        closing_end_one(closed);                                                                   \
        return result;                                                                             \
    } while (0)

/* Sets errno, and returns true, for a descriptor that is not the program's to close. */
bool closing_refuses(int fd);

#endif
