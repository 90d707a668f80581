#include "process/exit_report.h"

#include "job/membership.h"
#include "os/clock.h"
#include "os/log.h"
#include "os/system.h"
#include "process/bus_error.h"
#include "process/process.h"
#include "report/report.h"
#include "rules/load.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>

extern void *own_module __asm__("__dso_handle") __attribute__((visibility("hidden")));
int run_first_at_exit(void (*function)(void *), void *argument,
                      void *module) __asm__("__cxa_thread_atexit_impl");

/* Kept apart from the environment, which the program may overwrite with its title. */
static char directory[PATH_MAX];
static char pattern[PATH_MAX];

static bool wants_table(void)
{
    return strcmp(pattern, "-") == 0;
}

static void keep_stderr(void *unused)
{
    (void)unused;
    log_keep_open();
}

void exit_report_start(void)
{
    const char *const value = rules_getenv("RWSCHED_STATS");

    if (value == NULL)
        return;
    TEXT_JOIN(pattern, value);
    /* The GNU tools close standard error in an exit handler, which runs before our destructor. */
    run_first_at_exit(keep_stderr, NULL, (void *)&own_module);
    if (value[0] != '/')
        os_syscall(SYS_getcwd, (long)directory, sizeof directory);
}

static bool is_command(void)
{
    bus_error_unblock();
    return process.ledger != NULL && process.rules->job != 0 &&
           process.ledger->job == process.rules->job && process.ledger->command == os_pid();
}

static void close_ledger(void)
{
    uint64_t counted[DIRECTIONS];

    ledger_count_own(counted);
    ledger_close(process.domain.region->ledgers, process.ledger, counted);
}

/* It is kept open only for the table. The program may be a daemon, whose parent waits for the pipe
 * to close. */
void exit_report_closing_stderr(void)
{
    if (wants_table() && !process_is_vfork_child())
        log_keep_open();
    if (process_is_active() && is_command() && process.ledger->summary == SUMMARY_NONE)
        close_ledger();
}

static void expand_path(struct text *path, pid_t pid)
{
    text_add(path, directory);
    text_add(path, directory[0] != '\0' ? "/" : "");
    for (const char *letter = pattern; *letter != '\0'; letter++) {
        if (letter[0] == '%' && letter[1] == 'p')
            text_add_number(path, (uint64_t)pid);
        else
            text_add_bytes(path, letter, 1);
        letter += letter[0] == '%' && (letter[1] == 'p' || letter[1] == '%');
    }
}

/* One write, so that the lines of processes that share the file stay whole. */
static void append(const char *path, const struct text *line)
{
    const int fd = os_open(path, O_WRONLY | O_CREAT | O_APPEND, 0666);
    long result = fd;

    if (fd >= 0) {
        os_syscall(SYS_fcntl, fd, F_SETFL, O_APPEND);
        result = os_write_harmlessly(fd, line->data, line->length);
        os_close(fd);
    }
    if (result != (long)line->length)
        log_line(LOG_WARN, "RWSCHED_STATS: cannot write %.600s: %s", path,
                 strerrordesc_np(result < 0 ? (int)-result : ENOSPC));
}

void exit_report_write(pid_t pid)
{
    if (pattern[0] == '\0')
        return;
    bus_error_unblock();

    const struct report_source source = {process.domain.region, process.counters,
                                         os_now() - process.started, NULL, NULL};
    const size_t capacity = report_size(&source);
    char *const buffer = os_map(capacity + PATH_MAX);

    if (buffer == NULL) {
        log_line(LOG_WARN, "RWSCHED_STATS: out of memory");
        return;
    }

    struct text report = text_over(buffer, capacity);
    struct text path = text_over(buffer + capacity, PATH_MAX);

    if (wants_table()) {
        report_table(&report, &source);
        log_write(report.data, report.length);
    } else {
        report_json(&report, &source, (uint64_t)pid);
        expand_path(&path, pid);
        append(path.data, &report);
    }
    os_unmap(buffer, capacity + PATH_MAX);
}

/* The monitor would remove a private domain a moment later, but whoever waits for the command may
 * look at once, or kill the monitor. */
void exit_report_end_job(void)
{
    if (!is_command())
        return;
    close_ledger();

    const int fd = process.domain.is_named || process.ledger->outer != 0
                       ? -1
                       : shared_leave(&process.domain, process.domain_path);

    if (fd >= 0 && shared_job_is_over(fd, process.ledger, process.rules->job))
        membership_remove_domain(process.domain_path);
    os_close(fd);
}
