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

static _Atomic bool is_too_old;

/* The handle is kept, so that the library stays for as long as we remember its functions. */
static void *library_at(const void *address, Dl_info *about)
{
    return dladdr(address, about) != 0 ? dlopen(about->dli_fname, RTLD_LAZY | RTLD_NOLOAD) : NULL;
}

static void *look_in(void *library, const char *name)
{
    void *const address = library != NULL ? dlsym(library, name) : NULL;
    Dl_info theirs;
    Dl_info ours;

    return address != NULL && dladdr(address, &theirs) != 0 && dladdr(&is_too_old, &ours) != 0 &&
                   theirs.dli_fbase != ours.dli_fbase
               ? address
               : NULL;
}

/* One that came with a plug-in is outside the global scope. */
static void *find(const char *name, const void *caller)
{
    static const char *const libraries[] = {"liburing.so.2", "liburing-ffi.so.2", "liburing.so.1"};
    void *address = dlsym(RTLD_NEXT, name);
    Dl_info about;

    if (address == NULL)
        address = look_in(library_at(caller, &about), name);
    for (size_t i = 0; address == NULL && i < sizeof libraries / sizeof libraries[0]; i++)
        address = look_in(dlopen(libraries[i], RTLD_LAZY | RTLD_NOLOAD), name);
    if (address != NULL && library_at(address, &about) != NULL &&
        strstr(about.dli_fname, ".so.1") != NULL)
        is_too_old = true;
    (void)dlerror();
    return address;
}

any_function *liburing_function(struct next_symbol *symbol, const void *caller)
{
    if (symbol->function == NULL) {
        const int saved_errno = errno;

        symbol->function = __extension__(any_function *) find(symbol->name, caller);
        errno = saved_errno;
    }
    return symbol->function;
}

bool liburing_is_known(void)
{
    return !is_too_old;
}
