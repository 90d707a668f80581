#include "entry/uring/uring.h"

#include "files/classify.h"
#include "os/log.h"
#include "process/process.h"

bool uring_is_allowed(void)
{
    classify_follow_rules();

    const uint64_t policy = process_is_active() ? process.options[OPTION_URING] : URING_IGNORE;

    if (policy == URING_WARN)
        WARN_ONCE("the program uses io_uring, whose I/O is not scheduled; 'option uring=deny' "
                  "makes it fall back, and 'option uring=ignore' silences this");
    return policy != URING_DENY;
}
