#include "process/process.h"

#include "os/log.h"
#include "os/system.h"

struct process process;

bool process_is_vfork_child(void)
{
    return os_pid() != process.pid;
}

void process_stop_scheduling(const char *format, ...)
{
    enum process_phase active = PROCESS_ACTIVE;
    struct text cause = TEXT_OF_SIZE(300);

    TEXT_ADD_FORMAT(&cause, format);
    if (atomic_compare_exchange_strong(&process.phase, &active, PROCESS_STOPPED))
        log_line(LOG_WARN, "%s (the program goes on unscheduled)", cause.data);
}
