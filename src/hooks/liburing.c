/* liburing makes its system calls inline, so its set-up functions are the only place to see it. */
#include "entry/uring/uring.h"
#include "process/next.h"

#include <dlfcn.h>
#include <errno.h>

/* Not declared with the rest, since most programs have no liburing to look in. One that came with
 * a plug-in is outside the global scope, and is found by its name. */
static any_function *find_in_liburing(const char *name)
{
    static const char *const libraries[] = {"liburing.so.2", "liburing-ffi.so.2", "liburing.so.1"};
    const int saved_errno = errno;
    void *address = dlsym(RTLD_NEXT, name);

    for (size_t i = 0; address == NULL && i < sizeof libraries / sizeof libraries[0]; i++) {
        void *const library = dlopen(libraries[i], RTLD_LAZY | RTLD_NOLOAD);

        if (library != NULL) {
            address = dlsym(library, name);
            dlclose(library);
        }
    }
    errno = saved_errno;
    return __extension__(any_function *) address;
}

#define SETUP_HOOK(name, parameters, arguments)                                                    \
    REPLACE(int, name, parameters)                                                                 \
    {                                                                                              \
        __typeof__(hook_##name) *const next = (__typeof__(hook_##name) *)find_in_liburing(#name);  \
        return next != NULL && uring_is_allowed() ? next arguments : -ENOSYS;                      \
    }

/* clang-format off */
SETUP_HOOK(io_uring_setup, (unsigned entries, void *parameters), (entries, parameters))
SETUP_HOOK(io_uring_queue_init, (unsigned entries, void *ring, unsigned flags),
           (entries, ring, flags))
SETUP_HOOK(io_uring_queue_init_params, (unsigned entries, void *ring, void *parameters),
           (entries, ring, parameters))
SETUP_HOOK(io_uring_queue_init_mem,
           (unsigned entries, void *ring, void *parameters, void *memory, size_t size),
           (entries, ring, parameters, memory, size))
