/* The rules for code that runs inside a hook.
 *
 * A hook may be entered from a signal handler on a small stack, from the host's allocator, in a
 * vfork child, before our constructor or after our destructor. The build includes this file ahead
 * of every source of the library's, so the compiler enforces the rules marked [compiler].
 *
 *  1. Take no memory from the host's allocator; use os_map. [compiler]
 *  2. Use no stdio stream, and nothing that reads the locale; use os/text.h and os/log.h.
 * [compiler]
 *  3. Make system calls through os_syscall, and list them in os/filter_probe.c. libc's functions
 * come back to us, may be faked by another library, and may be fatal under the program's seccomp
 *     filter. Use NEXT(name) for the program's own call. [compiler]
 *  4. Add no cancellation point; use os_sleep and os_futex_wait. [compiler]
 *  5. Never end the host. `assert` does, and so is compiled in only for tests. [compiler]
 *  6. Keep each stack frame under 12 KiB. [compiler, with --enable-strict-warnings]
 *  7. Thread-local data is THREAD_LOCAL, which needs no allocation. [compiler]
 *  8. Leave errno as the program's own call left it. The functions of os/ do not touch it.
 *  9. Take no lock that the interrupted code may hold: domain_lock and aio_thread_is_inside tell.
 * 10. Expect never to be returned to. Whatever must be undone needs a guard (process/unwind.h).
 * 11. A vfork child shares our memory but not our descriptors: ask process_is_vfork_child before
 *     changing what is known of one.
 * 12. Never dup the program's files, and open them only through os/reopen.h, since closing the copy
 *    would drop its POSIX locks.
 * 13. Trust nothing in the region: check every index, and bound every loop.
 *
 * A file that runs only at start-up, or only in the command, may #undef what it needs. */
#ifndef RWSCHED_OS_HOOK_RULES_H
#define RWSCHED_OS_HOOK_RULES_H

/* These come first, so that their declarations are not taken for calls. */
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define BREAKS_HOOK_RULE(number)                                                                   \
    __extension__({                                                                                \
        _Static_assert(0, "this breaks rule " #number " in os/hook_rules.h");                      \
        0;                                                                                         \
    })

/* clang-format off */
#undef printf
#undef fprintf

#define malloc(...) BREAKS_HOOK_RULE(1)
#define calloc(...) BREAKS_HOOK_RULE(1)
#define realloc(...) BREAKS_HOOK_RULE(1)
#define aligned_alloc(...) BREAKS_HOOK_RULE(1)
#define posix_memalign(...) BREAKS_HOOK_RULE(1)
#define free(...) BREAKS_HOOK_RULE(1)
#define strdup(...) BREAKS_HOOK_RULE(1)
#define strndup(...) BREAKS_HOOK_RULE(1)
#define qsort(...) BREAKS_HOOK_RULE(1)
#define setenv(...) BREAKS_HOOK_RULE(1)

#define fopen(...) BREAKS_HOOK_RULE(2)
#define fclose(...) BREAKS_HOOK_RULE(2)
#define fflush(...) BREAKS_HOOK_RULE(2)
#define fread(...) BREAKS_HOOK_RULE(2)
#define fwrite(...) BREAKS_HOOK_RULE(2)
#define fputs(...) BREAKS_HOOK_RULE(2)
#define puts(...) BREAKS_HOOK_RULE(2)
#define printf(...) BREAKS_HOOK_RULE(2)
#define fprintf(...) BREAKS_HOOK_RULE(2)
#define perror(...) BREAKS_HOOK_RULE(2)
#define strerror(...) BREAKS_HOOK_RULE(2)
#define strtod(...) BREAKS_HOOK_RULE(2)

#define open(...) BREAKS_HOOK_RULE(3)
#define openat(...) BREAKS_HOOK_RULE(3)
#define close(...) BREAKS_HOOK_RULE(3)
#define dup(...) BREAKS_HOOK_RULE(3)
#define dup2(...) BREAKS_HOOK_RULE(3)
#define read(...) BREAKS_HOOK_RULE(3)
#define write(...) BREAKS_HOOK_RULE(3)
#define pread(...) BREAKS_HOOK_RULE(3)
#define pwrite(...) BREAKS_HOOK_RULE(3)
#define readv(...) BREAKS_HOOK_RULE(3)
#define writev(...) BREAKS_HOOK_RULE(3)
#define fsync(...) BREAKS_HOOK_RULE(3)
#define fdatasync(...) BREAKS_HOOK_RULE(3)
#define sync_file_range(...) BREAKS_HOOK_RULE(3)
#define fallocate(...) BREAKS_HOOK_RULE(3)
#define ftruncate(...) BREAKS_HOOK_RULE(3)
#define fcntl(...) BREAKS_HOOK_RULE(3)
#define ioctl(...) BREAKS_HOOK_RULE(3)
#define prctl(...) BREAKS_HOOK_RULE(3)
#define syscall(...) BREAKS_HOOK_RULE(3)
#define sigaction(...) BREAKS_HOOK_RULE(3)
#define signal(...) BREAKS_HOOK_RULE(3)
#define stat(...) BREAKS_HOOK_RULE(3)
#define fstat(...) BREAKS_HOOK_RULE(3)
#define fstatat(...) BREAKS_HOOK_RULE(3)
#define fstatfs(...) BREAKS_HOOK_RULE(3)
#define lseek(...) BREAKS_HOOK_RULE(3)
#define mmap(...) BREAKS_HOOK_RULE(3)
#define munmap(...) BREAKS_HOOK_RULE(3)
#define madvise(...) BREAKS_HOOK_RULE(3)
#define getpid(...) BREAKS_HOOK_RULE(3)
#define gettid(...) BREAKS_HOOK_RULE(3)
#define geteuid(...) BREAKS_HOOK_RULE(3)
#define clock_gettime(...) BREAKS_HOOK_RULE(3)
#define pthread_sigmask(...) BREAKS_HOOK_RULE(3)
#define sigprocmask(...) BREAKS_HOOK_RULE(3)
#define getrlimit(...) BREAKS_HOOK_RULE(3)
#define fchmod(...) BREAKS_HOOK_RULE(3)
#define fchown(...) BREAKS_HOOK_RULE(3)
#define linkat(...) BREAKS_HOOK_RULE(3)
#define unlink(...) BREAKS_HOOK_RULE(3)
#define flock(...) BREAKS_HOOK_RULE(3)

#define sleep(...) BREAKS_HOOK_RULE(4)
#define usleep(...) BREAKS_HOOK_RULE(4)
#define nanosleep(...) BREAKS_HOOK_RULE(4)
#define poll(...) BREAKS_HOOK_RULE(4)
#define pthread_cond_wait(...) BREAKS_HOOK_RULE(4)

#define exit(...) BREAKS_HOOK_RULE(5)
#define _exit(...) BREAKS_HOOK_RULE(5)
#define abort(...) BREAKS_HOOK_RULE(5)
/* clang-format on */

#endif
