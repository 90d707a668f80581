#include "os/clock.h"

#include <elf.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>

/* The tick count can lag while a virtual CPU is paused, and drifts by 3 s a year at 300 Hz. */
#define FINGERPRINT_TOLERANCE (2 * SECOND)
#define DRIFT_DIVISOR UINT64_C(5000000)

typedef int clock_function(clockid_t, struct timespec *);

static _Atomic uint64_t namespace_offset;

static int ask_kernel(clockid_t clock, struct timespec *time)
{
    return (int)os_syscall(SYS_clock_gettime, clock, (long)time);
}

/* The vDSO is mapped whole, so its sections can be read. Only on these processors is its function
 * called as a plain C one. */
static clock_function *find_in_vdso(void)
{
#if defined(__x86_64__) || defined(__aarch64__)
    const int saved_errno = errno;
    /* NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel gives an address */
    const char *const image = (const char *)getauxval(AT_SYSINFO_EHDR);
    const Elf64_Ehdr *const header = (const Elf64_Ehdr *)image;

    errno = saved_errno;
    for (size_t i = 0; image != NULL && i < header->e_shnum; i++) {
        const Elf64_Shdr *const sections = (const Elf64_Shdr *)(image + header->e_shoff);
        const Elf64_Sym *const symbols = (const Elf64_Sym *)(image + sections[i].sh_offset);

        for (size_t j = 0;
             sections[i].sh_type == SHT_DYNSYM && j < sections[i].sh_size / sizeof *symbols; j++) {
            const char *const name =
                image + sections[sections[i].sh_link].sh_offset + symbols[j].st_name;

            if (strcmp(name, "__vdso_clock_gettime") == 0 ||
                strcmp(name, "__kernel_clock_gettime") == 0) {
                const Elf64_Shdr *const code = &sections[symbols[j].st_shndx];

                /* NOLINTNEXTLINE(performance-no-int-to-ptr): from data to a function */
                return (clock_function *)((uintptr_t)image + code->sh_offset + symbols[j].st_value -
                                          code->sh_addr);
            }
        }
    }
#endif
    return ask_kernel;
}

__attribute__((no_sanitize("undefined"))) uint64_t os_now(void)
{
    static _Atomic(clock_function *) cached;
    clock_function *read_clock = atomic_load_explicit(&cached, memory_order_relaxed);
    struct timespec now = {0};

    if (read_clock == NULL)
        cached = read_clock = find_in_vdso();
    read_clock(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec - namespace_offset;
}

struct timespec os_deadline(uint64_t time)
{
    const uint64_t own = time + namespace_offset;

    /* A time long past may lie before the start of the namespace's clock. */
    return os_timespec(time >= NEVER / 4 ? NEVER : wrap_max(own, 0));
}

void os_sleep(uint64_t duration)
{
    const struct timespec time = os_timespec(duration);

    os_syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, (long)&time);
}

void os_clock_align(void)
{
    const int saved_errno = errno;
    char offsets[128];
    char *end;

    if (os_read_system_file("/proc/self/timens_offsets", offsets, sizeof offsets) <= 0)
        return;

    const uint64_t seconds = (uint64_t)strtoll(offsets + strcspn(offsets, " "), &end, 10);

    namespace_offset = seconds * SECOND + strtoull(end, NULL, 10);
    errno = saved_errno;
}

uint64_t os_clock_fingerprint(void)
{
    const long ticks = os_syscall(SYS_times, 0);

    return ticks > 0 ? os_now() - (uint64_t)ticks * (SECOND / getauxval(AT_CLKTCK)) : 0;
}

bool os_clock_has_fingerprint(uint64_t fingerprint)
{
    const uint64_t own = os_clock_fingerprint();
    const uint64_t tolerance = FINGERPRINT_TOLERANCE + os_now() / DRIFT_DIVISOR;

    return own == 0 || fingerprint == 0 || own - fingerprint + tolerance <= 2 * tolerance;
}

#if defined(__x86_64__)

#define ANCHOR_LIFE (100 * MICROSECOND)

THREAD_LOCAL volatile struct clock_anchor clock_anchor;

uint64_t quick_clock_anchor(void)
{
    /* In this order, being preempted in between makes the anchor expire, not lag. */
    const uint64_t cycles = __builtin_ia32_rdtsc();
    const uint64_t now = os_now();
    const uint64_t elapsed = now - clock_anchor.time;
    const uint64_t elapsed_cycles = cycles - clock_anchor.cycles;

    /* A rate needs a span long enough to be exact, and short enough not to overflow. */
    if (elapsed < ANCHOR_LIFE / 2 && clock_anchor.good_for == 0)
        return now;
    clock_anchor.good_for = 0;
    clock_anchor.time = now;
    clock_anchor.cycles = cycles;
    if (elapsed >= ANCHOR_LIFE / 2 && elapsed < SECOND && elapsed_cycles > elapsed / 16) {
        const uint64_t rate = (elapsed << 32) / elapsed_cycles + 1;

        clock_anchor.ns_per_cycles = rate;
        clock_anchor.good_for = (ANCHOR_LIFE << 32) / rate;
    }
    return now;
}

#endif
