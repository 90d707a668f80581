#include "os/filter_probe.h"

#include "os/system.h"

#include <fcntl.h>
#include <linux/futex.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#define THREAD_FLAGS                                                                               \
    (CLONE_VM | CLONE_FS | CLONE_FILES | CLONE_SYSVSEM | CLONE_SIGHAND | CLONE_THREAD |            \
     CLONE_SETTLS | CLONE_PARENT_SETTID | CLONE_CHILD_CLEARTID)

enum {
    NO_SUCH_FD = INT32_MAX,
};

struct known_call {
    long number;
    const char *name;
    enum need need;
    bool is_probed; /* the others cannot be tried harmlessly, or the loader has made them already */
    long arguments[SYSCALL_ARGUMENTS];
};

/* clang-format off */
#define PROBED(name, need, ...) {SYS_##name, #name, need, true, {__VA_ARGS__}}
#define ASSUMED(name, need, ...) {SYS_##name, #name, need, false, {__VA_ARGS__}}

/* Any call that the library makes, itself or through libc, belongs here. */
static const struct known_call calls[] = {
    PROBED(getpid, NEED_SCHEDULING, 0),
    PROBED(gettid, NEED_SCHEDULING, 0),
    PROBED(newfstatat, NEED_SCHEDULING, NO_SUCH_FD, 0, 0, AT_EMPTY_PATH),
    PROBED(fstatfs, NEED_SCHEDULING, NO_SUCH_FD),
    PROBED(fcntl, NEED_SCHEDULING, NO_SUCH_FD, F_GETFL),
    PROBED(futex, NEED_SCHEDULING, 0, FUTEX_WAIT_BITSET, 0, 0, 0, FUTEX_BITSET_MATCH_ANY),
    PROBED(futex, NEED_SCHEDULING, 0, FUTEX_WAKE, 1),
    PROBED(clock_gettime, NEED_SCHEDULING, CLOCK_MONOTONIC),
    PROBED(clock_nanosleep, NEED_SCHEDULING, CLOCK_MONOTONIC),
    PROBED(getrusage, NEED_SCHEDULING, RUSAGE_THREAD),

    PROBED(getrandom, NEED_START_UP, 0),
    PROBED(geteuid, NEED_START_UP, 0),
    PROBED(rt_sigaction, NEED_START_UP, 0),
#ifdef SYS_readlink
    PROBED(readlink, NEED_START_UP, 0),
    PROBED(access, NEED_START_UP, 0),
#endif

    ASSUMED(clone, NEED_THREADS, THREAD_FLAGS),
    ASSUMED(mprotect, NEED_THREADS, 0, 0, PROT_READ | PROT_WRITE),
    ASSUMED(set_robust_list, NEED_THREADS, 0),
    ASSUMED(rseq, NEED_THREADS, 0),
    ASSUMED(exit, NEED_THREADS, 0),
    PROBED(clone3, NEED_THREADS, 0),
    PROBED(madvise, NEED_THREADS, 0, 0, MADV_DONTNEED),
    PROBED(rt_sigprocmask, NEED_THREADS, SIG_SETMASK),
    PROBED(rt_sigaction, NEED_THREADS, 0),

    ASSUMED(clone, NEED_PROBING, 0),
    ASSUMED(wait4, NEED_PROBING, 0, 0, __WALL),
    ASSUMED(prctl, NEED_PROBING, PR_SET_DUMPABLE),

    PROBED(prctl, NEED_NOTHING, PR_GET_NAME),
    PROBED(prlimit64, NEED_NOTHING, 0, RLIMIT_FSIZE),
    PROBED(lseek, NEED_NOTHING, NO_SUCH_FD, 0, SEEK_CUR),
    PROBED(pread64, NEED_NOTHING, NO_SUCH_FD),
    PROBED(pwrite64, NEED_NOTHING, NO_SUCH_FD),
    PROBED(preadv, NEED_NOTHING, NO_SUCH_FD),
    PROBED(pwritev, NEED_NOTHING, NO_SUCH_FD),
    PROBED(preadv2, NEED_NOTHING, NO_SUCH_FD),
    PROBED(pwritev2, NEED_NOTHING, NO_SUCH_FD),
    PROBED(write, NEED_NOTHING, NO_SUCH_FD),
    PROBED(sync_file_range, NEED_NOTHING, NO_SUCH_FD, 0, 0, SYNC_FILE_RANGE_WRITE),
    PROBED(fadvise64, NEED_NOTHING, NO_SUCH_FD, 0, 0, POSIX_FADV_DONTNEED),
    PROBED(fdatasync, NEED_NOTHING, NO_SUCH_FD),
    PROBED(utimensat, NEED_NOTHING, NO_SUCH_FD),
    PROBED(ioctl, NEED_NOTHING, NO_SUCH_FD),
    PROBED(statx, NEED_NOTHING, NO_SUCH_FD),
    PROBED(statfs, NEED_NOTHING, 0),
    PROBED(faccessat, NEED_NOTHING, NO_SUCH_FD),
    PROBED(readlinkat, NEED_NOTHING, NO_SUCH_FD),
    PROBED(getdents64, NEED_NOTHING, NO_SUCH_FD),
    PROBED(getcwd, NEED_NOTHING, 0),
    PROBED(getegid, NEED_NOTHING, 0),
    PROBED(getuid, NEED_NOTHING, 0),
    PROBED(getgid, NEED_NOTHING, 0),
    PROBED(getxattr, NEED_NOTHING, 0),
    PROBED(fallocate, NEED_NOTHING, NO_SUCH_FD),
    PROBED(fchmod, NEED_NOTHING, NO_SUCH_FD),
    PROBED(linkat, NEED_NOTHING, NO_SUCH_FD),
    PROBED(unlinkat, NEED_NOTHING, NO_SUCH_FD),
    PROBED(times, NEED_NOTHING, 0),
    PROBED(kill, NEED_NOTHING, INT32_MAX),
    PROBED(memfd_create, NEED_NOTHING, 0),
    PROBED(pidfd_open, NEED_NOTHING, 0),
    PROBED(ppoll, NEED_NOTHING, 0, 0, 1),
    PROBED(rt_sigpending, NEED_NOTHING, 0),
    PROBED(rt_sigtimedwait, NEED_NOTHING, 0),
    PROBED(rt_tgsigqueueinfo, NEED_NOTHING, 0),
    PROBED(io_setup, NEED_NOTHING, 0),
    PROBED(io_submit, NEED_NOTHING, 0),
    PROBED(io_getevents, NEED_NOTHING, 0),
};
/* clang-format on */

static bool has_inherited_filter;

static bool inherits_filter(void)
{
    static const char field[] = "\nSeccomp:\t";
    char status[4096];
    const long length = os_read_system_file("/proc/self/status", status, sizeof status);
    const char *const found = length > 0 ? strstr(status, field) : NULL;

    if (found != NULL)
        return found[strlen(field)] != '0';
    return os_syscall(SYS_prctl, PR_GET_SECCOMP) > 0;
}

struct probe_results {
    volatile size_t tried;
    volatile bool fails[ARRAY_LENGTH(calls)];
};

static _Noreturn void try_calls(const struct known_call *list, size_t count,
                                struct probe_results *results)
{
    /* No core dump, whether to a file or to a handler. */
    os_syscall(SYS_prctl, PR_SET_DUMPABLE, 0);
    for (; results->tried < count; results->tried++) {
        const struct known_call *const call = &list[results->tried];
        const long result = call->is_probed ? raw_syscall(call->number, call->arguments) : 0;

        results->fails[results->tried] = result == -EPERM || result == -EACCES || result == -ENOSYS;
    }
    for (;;)
        raw_syscall(SYS_exit_group, (const long[SYSCALL_ARGUMENTS]){0});
}

/* Returns false if no child could be made. */
static bool probe(const struct known_call *list, size_t count)
{
    struct probe_results *const results = os_map_shared(sizeof *results, -1);
    long child = results != NULL ? 1 : -ENOMEM;

    while (child > 0 && results->tried < count) {
        /* With no signal at its end, the program cannot notice it. */
        child = os_syscall(SYS_clone, 0);
        if (child == 0)
            try_calls(list, count, results);
        while (child > 0 && os_syscall(SYS_wait4, child, 0, __WALL) == -EINTR) {
        }
        if (child > 0 && results->tried < count)
            filter_learn(list[results->tried++].number, FILTER_KILLS);
    }
    for (size_t i = 0; results != NULL && i < results->tried; i++)
        filter_learn(list[i].number, results->fails[i] ? FILTER_FAILS : FILTER_ALLOWS);
    if (results != NULL)
        os_unmap(results, sizeof *results);
    return child > 0;
}

void filter_probe_inherited(const char *known)
{
    if (known == NULL) {
        has_inherited_filter = inherits_filter();
        if (has_inherited_filter)
            probe(calls, ARRAY_LENGTH(calls));
        return;
    }
    has_inherited_filter = true;
    for (char *end; *known != '\0'; known = end + (*end != '\0'))
        filter_learn(strtol(known, &end, 10), FILTER_KILLS);
}

bool filter_allows_rare(enum rare_call which)
{
    static const struct known_call rare[] = {
        [RARE_CHOWN] = PROBED(fchown, NEED_NOTHING, NO_SUCH_FD, -1, -1),
        [RARE_CACHESTAT] = PROBED(cachestat, NEED_NOTHING, NO_SUCH_FD),
        [RARE_MINCORE] = PROBED(mincore, NEED_NOTHING, 1),
    };
    static _Atomic bool is_known[ARRAY_LENGTH(rare)];

    if (!is_known[which])
        is_known[which] = !has_inherited_filter || probe(&rare[which], 1);
    return is_known[which] && filter_allows_array(rare[which].number, rare[which].arguments);
}

bool filter_allows_ptrace(void)
{
    static const struct known_call tracing[] = {
        PROBED(ptrace, NEED_NOTHING, -1),
        PROBED(process_vm_readv, NEED_NOTHING, 0),
        PROBED(process_vm_writev, NEED_NOTHING, 0),
        PROBED(pidfd_open, NEED_NOTHING, 0),
        PROBED(pidfd_getfd, NEED_NOTHING, NO_SUCH_FD),
    };

    /* A filter that only fails a call gives another error than the kernel's. */
    return (!has_inherited_filter || probe(tracing, ARRAY_LENGTH(tracing))) &&
           os_syscall(SYS_ptrace, -1) == -ESRCH && os_syscall(SYS_process_vm_readv, 0) == 0;
}

const char *filter_obstacle(enum need need)
{
    for (size_t i = 0; filter_is_on && i < ARRAY_LENGTH(calls); i++) {
        /* libc falls back from clone3 to clone. */
        const enum filter_verdict bearable =
            calls[i].number == SYS_clone3 ? FILTER_FAILS : FILTER_ALLOWS;

        if (calls[i].need == need && filter_judge(calls[i].number, calls[i].arguments) > bearable)
            return calls[i].name;
    }
    return NULL;
}

void filter_describe(struct text *text)
{
    for (size_t i = 0; i < ARRAY_LENGTH(calls); i++) {
        if (filter_judge(calls[i].number, calls[i].arguments) == FILTER_KILLS)
            text_printf(text, "%ld,", calls[i].number);
    }
}
