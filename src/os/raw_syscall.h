/* The system call instruction. libc's syscall() may be another preloaded library's, and that may
 * fake its results. Use os_syscall, which first asks whether the program's filter allows it. */
#ifndef RWSCHED_OS_RAW_SYSCALL_H
#define RWSCHED_OS_RAW_SYSCALL_H

#include <errno.h>
#include <sys/syscall.h>

/* From Linux 6.5, with one number on every processor. */
#ifndef SYS_cachestat
#define SYS_cachestat 451
#endif

enum {
    SYSCALL_ARGUMENTS = 6,
};

#if !defined(__x86_64__) && !defined(__aarch64__)
#include <dlfcn.h>
#endif

/* Returns the result, or -errno. Not instrumented, since a call between the loads of the registers
 * would overwrite them. */
__attribute__((no_sanitize("address", "thread", "undefined"), noinline, unused)) static long
raw_syscall(long number, const long arguments[SYSCALL_ARGUMENTS])
{
#if defined(__x86_64__)
    register long fourth __asm__("r10") = arguments[3];
    register long fifth __asm__("r8") = arguments[4];
    register long sixth __asm__("r9") = arguments[5];
    long result;

    __asm__ volatile("syscall"
                     : "=a"(result)
                     : "a"(number), "D"(arguments[0]), "S"(arguments[1]), "d"(arguments[2]),
                       "r"(fourth), "r"(fifth), "r"(sixth)
                     : "rcx", "r11", "memory");
    return result;
#elif defined(__aarch64__)
    register long x8 __asm__("x8") = number;
    register long x0 __asm__("x0") = arguments[0];
    register long x1 __asm__("x1") = arguments[1];
    register long x2 __asm__("x2") = arguments[2];
    register long x3 __asm__("x3") = arguments[3];
    register long x4 __asm__("x4") = arguments[4];
    register long x5 __asm__("x5") = arguments[5];

    __asm__ volatile("svc 0"
                     : "+r"(x0)
                     : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
                     : "memory");
    return x0;
#else
    static long (*_Atomic libc_syscall)(long, ...);
    const int saved_errno = errno;

    if (libc_syscall == NULL)
        libc_syscall = __extension__(long (*)(long, ...)) dlsym(RTLD_NEXT, "syscall");

    long result = libc_syscall(number, arguments[0], arguments[1], arguments[2], arguments[3],
                               arguments[4], arguments[5]);

    result = result == -1 ? -errno : result;
    errno = saved_errno;
    return result;
#endif
}

#endif
