/* Preloaded, this makes the library's requests for memory and threads fail: number STARVE_FROM,
 * counting from 1, and those after it up to STARVE_TO. Each request adds a line to "requests".
 *
 * What libc allocates counts too, so the program must call nothing that makes it. */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t nmemb, size_t size);
void *__libc_realloc(void *ptr, size_t size);

static long setting(const char *name)
{
    const char *const value = getenv(name);

    return value != NULL ? strtol(value, NULL, 10) : 0;
}

static bool is_exempt(const void *caller)
{
    Dl_info place;

    /* glibc itself aborts if it has no memory for a thread's exit handler. */
    return dladdr(caller, &place) == 0 || strstr(place.dli_fname, ".so") == NULL ||
           (place.dli_sname != NULL && strcmp(place.dli_sname, "__cxa_thread_atexit_impl") == 0);
}

static bool refuses(const char *line, const void *caller)
{
    static _Atomic long requests;
    const int saved_errno = errno;

    if (is_exempt(caller))
        return false;

    const long number = ++requests;
    const bool is_refused = number >= setting("STARVE_FROM") && number <= setting("STARVE_TO");
    const long fd = syscall(SYS_openat, AT_FDCWD, "requests", O_WRONLY | O_CREAT | O_APPEND, 0600);

    syscall(SYS_write, fd, line, strlen(line));
    syscall(SYS_close, fd);
    errno = is_refused ? ENOMEM : saved_errno;
    return is_refused;
}

#define IS_REFUSED(name) refuses(name "\n", __builtin_return_address(0))

void *malloc(size_t size)
{
    return IS_REFUSED("malloc") ? NULL : __libc_malloc(size);
}

void *calloc(size_t nmemb, size_t size)
{
    return IS_REFUSED("calloc") ? NULL : __libc_calloc(nmemb, size);
}

void *realloc(void *ptr, size_t size)
{
    return IS_REFUSED("realloc") ? NULL : __libc_realloc(ptr, size);
}

void *mmap(void *addr, size_t len, int prot, int flags, int fd, off_t offset)
{
    return IS_REFUSED("mmap") ? MAP_FAILED : mmap64(addr, len, prot, flags, fd, offset);
}

int pthread_create(pthread_t *newthread, const pthread_attr_t *attr, void *(*start_routine)(void *),
                   void *arg)
{
    typeof(pthread_create) *const next = dlsym(RTLD_NEXT, "pthread_create");

    return IS_REFUSED("pthread_create") ? EAGAIN : next(newthread, attr, start_routine, arg);
}
