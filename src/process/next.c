#include "process/next.h"

#include <dlfcn.h>
#include <errno.h>
#include <string.h>

extern struct next_symbol first_symbol[] __asm__("__start_rwsched_next")
    __attribute__((visibility("hidden")));
extern struct next_symbol end_of_symbols[] __asm__("__stop_rwsched_next")
    __attribute__((visibility("hidden")));

/* Before glibc 2.36, RTLD_NEXT finds the oldest version of a function. For these, that one behaves
 * otherwise. */
static void *find_newest(const char *name)
{
    static const char *const newest[][2] = {
        {"posix_spawn", "GLIBC_2.15"}, {"posix_spawnp", "GLIBC_2.15"}, {"quick_exit", "GLIBC_2.24"},
        {"lio_listio", "GLIBC_2.34"},  {"lio_listio64", "GLIBC_2.34"},
    };
    void *const address = dlsym(RTLD_NEXT, name);

    for (size_t i = 0; address != NULL && i < sizeof newest / sizeof newest[0]; i++) {
        void *const newer =
            strcmp(name, newest[i][0]) == 0 ? dlvsym(RTLD_NEXT, name, newest[i][1]) : NULL;
        Dl_info first;
        Dl_info second;

        if (newer != NULL && newer != address && dladdr(address, &first) != 0 &&
            dladdr(newer, &second) != 0 && first.dli_fbase == second.dli_fbase)
            return newer;
    }
    return address;
}

any_function *next_resolve(struct next_symbol *symbol)
{
    const int saved_errno = errno;
    void *address = symbol->version != NULL ? dlvsym(RTLD_NEXT, symbol->name, symbol->version)
                                            : find_newest(symbol->name);

    /* A program that links us may list libaio first. */
    if (address == NULL && symbol->version != NULL)
        address = dlvsym(RTLD_DEFAULT, symbol->name, symbol->version);
    /* A name that this libc lacks is one that no program calls. Leave no error behind for it. */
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
