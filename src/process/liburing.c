#include "process/liburing.h"

#include <dlfcn.h>
#include <errno.h>
#include <string.h>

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
