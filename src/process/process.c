#include "process/process.h"

#include <unistd.h>

struct process process;

bool process_is_vfork_child(void)
{
    return getpid() != process.pid;
}

uint64_t process_option(enum option_key key)
{
    const struct settings *const own = &process.rules->options;

    return (settings_has(own, key) ? own : &process.domain.region->catalog.options)->value[key];
}
