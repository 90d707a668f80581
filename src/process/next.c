#include "process/next.h"

#include <dlfcn.h>
#include <errno.h>

extern struct next_symbol first_symbol[] __asm__("__start_rwsched_next")
    __attribute__((visibility("hidden")));
extern struct next_symbol end_of_symbols[] __asm__("__stop_rwsched_next")
    __attribute__((visibility("hidden")));

any_function *next_resolve(struct next_symbol *symbol)
{
    const int saved_errno = errno;
    void *address = symbol->version != NULL ? dlvsym(RTLD_NEXT, symbol->name, symbol->version)
                                            : dlsym(RTLD_NEXT, symbol->name);

    /* A program that links us may list libaio first. */
    if (address == NULL && symbol->version != NULL)
        address = dlvsym(RTLD_DEFAULT, symbol->name, symbol->version);

    /* A name that this libc lacks is one that no program calls. Leave no error behind for it. */
    if (address == NULL)
        (void)dlerror();
    symbol->function = __extension__(any_function *) address;
    errno = saved_errno;
    return symbol->function;
}

void next_resolve_all(void)
{
    for (struct next_symbol *symbol = first_symbol; symbol != end_of_symbols; symbol++)
        next_function(symbol);
}
