#include "process/holders.h"

#include <stddef.h>

static struct holder *first;

void holders_register(struct holder *holder)
{
    holder->next = first;
    first = holder;
}

bool holders_dispatch_fd(int fd)
{
    bool is_done = true;

    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        is_done &= holder->dispatch_fd(fd);
    return is_done;
}

void holders_dispatch_all(void)
{
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->dispatch_all();
}

void holders_main_thread_ended(void)
{
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->main_thread_ended();
}

void holders_after_fork(void)
{
    for (const struct holder *holder = first; holder != NULL; holder = holder->next)
        holder->after_fork();
}
