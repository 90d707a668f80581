/* Processes and threads that end, or start others, while requests wait. */
#include "host/host.h"

#include <poll.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <threads.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#endif

enum {
    STATUS = 7,
};

enum ending {
    BY_EXIT,
    BY_UNDERSCORE_EXIT,
    BY_CAPITAL_EXIT,
    BY_QUICK_EXIT,
    BY_EXIT_GROUP,
    BY_EXIT_IN_A_HANDLER,
    BY_EXIT_IN_A_THREAD,
    BY_EXECV,
    BY_EXECLP,
    BY_RAW_THREAD_EXIT,
    BY_DESTROY,
    /* These end with status 0. */
    BY_PTHREAD_EXIT,
    BY_THRD_EXIT,
    BY_CANCELLATION,
    BY_A_LATER_THREAD,
    ENDINGS,
};

static char *exit_command[] = {"sh", "-c", "exit 7", NULL};
static int fd;

static void exit_in_handler(int number)
{
    (void)number;
    _exit(STATUS);
}

static void *exit_in_thread(void *unused)
{
    (void)unused;
    exit(STATUS);
}

static void *outlive_main(void *unused)
{
    sleep_ms(300);
    return unused;
}

static void end_process(enum ending ending, io_context_t context)
{
    struct io_event event;

    switch (ending) {
    case BY_EXIT:
        exit(STATUS);
    case BY_UNDERSCORE_EXIT:
        _exit(STATUS);
    case BY_CAPITAL_EXIT:
        _Exit(STATUS);
    case BY_QUICK_EXIT:
        quick_exit(STATUS);
    case BY_EXIT_GROUP:
    case BY_RAW_THREAD_EXIT:
        syscall(ending == BY_EXIT_GROUP ? SYS_exit_group : SYS_exit, STATUS);
        break;
    case BY_EXIT_IN_A_HANDLER:
        signal_after_ms(50, exit_in_handler);
        io_getevents(context, 1, 1, &event, NULL);
        pause();
        break;
    case BY_EXIT_IN_A_THREAD:
        pthread_join(start_thread(exit_in_thread, NULL), NULL);
        break;
    case BY_EXECV:
        execv("/bin/sh", exit_command);
        break;
    case BY_EXECLP:
        execlp("sh", "sh", "-c", "exit $1", "sh", "7", NULL);
        break;
    case BY_DESTROY:
        _exit(io_destroy(context) == 0 && holds_the_writes("data", WRITES) ? STATUS : 1);
    case BY_THRD_EXIT:
        thrd_exit(0);
    case BY_CANCELLATION:
#ifdef __SANITIZE_ADDRESS__
        /* Cancellation would leave these frames poisoned, under the thread's destructors. */
        __asan_handle_no_return();
#endif
        pthread_cancel(pthread_self());
        pause();
        break;
    case BY_A_LATER_THREAD:
        start_thread(outlive_main, NULL);
        pthread_exit(NULL);
    default:
        pthread_exit(NULL);
    }
}

/* A second context has a poll that never completes, and must not keep the process alive. */
START_TEST(held_writes_are_sent_before_the_end)
{
    const double began = seconds_now();
    const pid_t child = fork();

    if (child == 0) {
        io_context_t context = submit_writes(stalled_file("data"), WRITES, -1);
        struct iocb never;

        io_prep_poll(&never, eventfd(0, 0), POLLIN);
        ck_assert_int_eq(submit_one(new_context(1), &never), 1);
        sleep_ms(60);
        end_process((enum ending)_i, context);
        abort();
    }
    ck_assert_int_eq(wait_for(child), _i < BY_PTHREAD_EXIT ? STATUS : 0);
    ck_assert_double_lt(seconds_now() - began, 20);
    ck_assert(holds_the_writes("data", WRITES));
}
END_TEST

static void *write_last_block(void *result)
{
    *(ssize_t *)result = pwrite(fd, pattern_buffer(BLOCK, 2), BLOCK, MB - BLOCK);
    return NULL;
}

enum start {
    BY_FORK,
    BY_BARE_FORK,
    BY_RAW_FORK,
    BY_VFORK,
    BY_SPAWN,
    BY_SYSTEM,
    STARTS,
};

/* NOLINTBEGIN(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork,cert-env33-c) */
static int run_child(enum start start)
{
    pid_t child = 0;

    if (start == BY_SYSTEM) {
        const int status = system("exit 7");

        return WEXITSTATUS(status);
    }
    if (start == BY_SPAWN)
        ck_assert_int_eq(posix_spawn(&child, "/bin/sh", NULL, NULL, exit_command, environ), 0);
    else if (start == BY_VFORK)
        child = vfork();
    else if (start == BY_RAW_FORK)
        child = (pid_t)syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
    else
        child = start == BY_FORK ? fork() : _Fork();
    if (child == 0) {
        close_range(3, ~0U, 0);
        execv("/bin/sh", exit_command);
        _exit(1);
    }
    return wait_for(child);
}
/* NOLINTEND(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork,cert-env33-c) */

START_TEST(a_child_neither_sends_nor_loses_what_its_parent_holds)
{
    struct io_event events[WRITES];
    ssize_t result = 0;

    fd = stalled_file("data");

    io_context_t context = submit_writes(fd, WRITES, -1);
    const pthread_t thread = start_thread(write_last_block, &result);

    sleep_ms(50);
    ck_assert_int_eq(run_child((enum start)_i), STATUS);
    ck_assert(file_holds("data", 0, pattern_buffer(MB, 0), MB));
    lift_stall();
    pthread_join(thread, NULL);
    ck_assert_int_eq(result, BLOCK);
    ck_assert_int_eq(io_getevents(context, WRITES, WRITES, events, NULL), WRITES);
    ck_assert(holds_the_writes("data", WRITES));
}
END_TEST

START_TEST(a_failed_exec_leaves_everything_working)
{
    struct io_event events[WRITES];
    io_context_t context = submit_writes(stalled_file("data"), WRITES, -1);

    ck_assert_int_eq(execv("absent", exit_command), -1);
    ck_assert_int_eq(errno, ENOENT);
    ck_assert_int_eq(io_getevents(context, WRITES, WRITES, events, NULL), WRITES);
    ck_assert(holds_the_writes("data", WRITES) && rwsched_is_active());
}
END_TEST

START_TEST(a_thread_that_is_held_does_not_delay_the_end)
{
    const double began = seconds_now();
    const pid_t child = fork();

    if (child == 0) {
        static ssize_t result;

        fd = stalled_file("data");
        start_thread(write_last_block, &result);
        sleep_ms(50);
        end_process(_i == 0 ? BY_EXIT : BY_EXECV, NULL);
    }
    ck_assert_int_eq(wait_for(child), STATUS);
    ck_assert_double_lt(seconds_now() - began, 20);
}
END_TEST

SUITE("endings", TIMES(held_writes_are_sent_before_the_end, ENDINGS),
      TIMES(a_child_neither_sends_nor_loses_what_its_parent_holds, STARTS),
      ONCE(a_failed_exec_leaves_everything_working),
      TIMES(a_thread_that_is_held_does_not_delay_the_end, 2))
