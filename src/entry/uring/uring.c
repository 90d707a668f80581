#include "entry/uring/uring.h"

#include "os/log.h"
#include "process/process.h"

bool uring_is_allowed(void)
{
    static atomic_flag has_warned = ATOMIC_FLAG_INIT;
    const uint64_t policy = process_is_active() ? process_option(OPTION_URING) : URING_IGNORE;

    if (policy == URING_WARN && !atomic_flag_test_and_set(&has_warned))
        log_line(LOG_WARN,
                 "the program uses io_uring, whose I/O is not scheduled; 'option uring=deny' "
                 "makes it fall back, and 'option uring=ignore' silences this");
    return policy != URING_DENY;
}
