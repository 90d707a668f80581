/* One-line messages on standard error. */
#ifndef RWSCHED_OS_LOG_H
#define RWSCHED_OS_LOG_H

#include "os/text.h"

#include <stdatomic.h>

enum log_level {
    LOG_QUIET,
    LOG_WARN,
    LOG_DEBUG,
};

/* Notes which file standard error is. If descriptor 2 later names another, it may be one of the
 * program's data files, and nothing more is written. */
void log_open(void);

/* For a process that keeps no standard error of its own: `sink` gets what cannot be written. */
void log_set_sink(void (*sink)(const char *text, size_t length));

/* Whether a descriptor names the file that standard error was. */
bool log_is_stderr(int fd);

/* Goes on writing there even if the program closes it. */
void log_keep_open(void);

void log_set_level(enum log_level level);
bool log_wants(enum log_level level);

PRINTF_LIKE(2) void log_line(enum log_level level, const char *format, ...);

/* For a warning that each call could repeat. */
#define WARN_ONCE(...)                                                                             \
    do {                                                                                           \
        static atomic_flag has_warned = ATOMIC_FLAG_INIT;                                          \
        if (!atomic_flag_test_and_set(&has_warned))                                                \
            log_line(LOG_WARN, __VA_ARGS__);                                                       \
    } while (0)

/* Writes text that is ready for a terminal, whatever the level. */
void log_write(const char *text, size_t length);

#endif
