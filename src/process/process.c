#include "process/process.h"

#include "os/log.h"
#include "os/system.h"

#include <stdarg.h>
#include <stdio.h>

struct process process;

bool process_is_vfork_child(void)
{
    return os_pid() != process.pid;
}

void process_stop_scheduling(const char *format, ...)
{
    enum process_phase active = PROCESS_ACTIVE;
    char cause[300];
    va_list arguments;

    if (!atomic_compare_exchange_strong(&process.phase, &active, PROCESS_STOPPED))
        return;
    va_start(arguments, format);
    (void)vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    log_line(LOG_WARN, "%s (the program goes on unscheduled)", cause);
}
