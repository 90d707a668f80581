/* Signals during calls, and the handlers that the program sets. */
#include "host/host.h"

#include <setjmp.h>
#include <stdio.h>
#include <sys/time.h>

static io_context_t context;
static struct io_event events[WRITES];
static sigjmp_buf escape;
static volatile sig_atomic_t signals;
static volatile sig_atomic_t failures;

static void ignore_signal(int number)
{
    (void)number;
    signals++;
}

START_TEST(a_signal_interrupts_io_getevents)
{
    context = _i == 0 ? new_context(1) : submit_writes(stalled_file("data"), WRITES, -1);
    handle_signal(SIGALRM, ignore_signal);
    ualarm(50000, 50000);
    ck_assert_int_eq(io_getevents(context, 1, 1, events, NULL), -EINTR);
    ualarm(0, 0);
}
END_TEST

START_TEST(io_pgetevents_lets_in_a_signal_that_was_pending)
{
    sigset_t alarm_only;
    sigset_t mask;

    context = _i == 0 ? new_context(1) : submit_writes(stalled_file("data"), WRITES, -1);
    sigemptyset(&alarm_only);
    sigaddset(&alarm_only, SIGALRM);
    pthread_sigmask(SIG_BLOCK, &alarm_only, &mask);
    handle_signal(SIGALRM, ignore_signal);
    kill(getpid(), SIGALRM);
    ck_assert_int_eq(io_pgetevents(context, 1, 1, events, NULL, &mask), -EINTR);
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    ck_assert(sigismember(&mask, SIGALRM) && !sigismember(&mask, SIGTERM));
}
END_TEST

static void jump_out(int number)
{
    siglongjmp(escape, number);
}

START_TEST(a_jump_out_of_io_getevents_leaves_the_context_working)
{
    context = submit_writes(stalled_file("data"), WRITES, -1);
    if (sigsetjmp(escape, 1) == 0) {
        signal_after_ms(200, jump_out);
        ck_abort_msg("it returned %d", io_getevents(context, 1, 1, events, NULL));
    }
    lift_stall();
    while (((struct ring *)context)->tail < WRITES)
        sleep_ms(1);
    ck_assert(holds_the_writes("data", WRITES));
}
END_TEST

static void start_storm(void)
{
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 150}, {0, 150}}, NULL);
}

static void end_storm(void)
{
    (void)signal(SIGALRM, SIG_IGN);
    ualarm(0, 0);
}

enum {
    MOST_ATTEMPTS = 1 << 16,
};

/* What became of each attempt to submit. A jump may come before its result is known. */
static struct attempt {
    volatile bool is_accepted;
    volatile bool is_refused;
    unsigned events;
} attempts[MOST_ATTEMPTS];

/* A jump also loses io_getevents' result, so the events are found by their `data`. Counting one and
 * clearing it must not be torn apart. */
static void count_events(void)
{
    sigset_t all;
    sigset_t saved;

    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &saved);
    for (size_t count = 0; count < WRITES && events[count].data != NULL; count++) {
        ((struct attempt *)events[count].data)->events++;
        failures += events[count].res != BLOCK;
        events[count].data = NULL;
    }
    pthread_sigmask(SIG_SETMASK, &saved, NULL);
}

__attribute__((noinline)) static void check_attempts(size_t attempted)
{
    size_t completed = 0;

    for (const struct attempt *attempt = attempts; attempt < attempts + attempted; attempt++) {
        failures +=
            attempt->events < attempt->is_accepted || attempt->events > !attempt->is_refused;
        completed += attempt->events;
    }
    ck_assert_int_eq(failures, 0);
    ck_assert_uint_gt(completed, 100);
    /* This also covers the attempts whose result was lost. */
    ck_assert_uint_eq(completed, counters_of("test").write.ops);
}

/* Whichever call a jump leaves, each request that was accepted must complete exactly once. */
START_TEST(jumps_out_of_aio_calls_at_any_moment_lose_nothing)
{
    const int fd = limited_file("data", MB, O_RDWR | O_DIRECT, RWSCHED_WIOPS, 20000);
    const double end = seconds_now() + 1;
    static volatile size_t attempted;
    static struct iocb iocb;

    io_prep_pwrite(&iocb, fd, pattern_buffer(BLOCK, 1), BLOCK, 0);
    /* Before the context exists, or after. */
    if (_i == 0)
        handle_signal(SIGALRM, jump_out);
    context = new_context(WRITES);
    if (_i == 1)
        (void)signal(SIGALRM, jump_out);
    if (sigsetjmp(escape, 1) == 0)
        start_storm();
    else
        signals++;
    while (seconds_now() < end && attempted < MOST_ATTEMPTS) {
        struct attempt *const attempt = &attempts[attempted++];

        count_events();
        iocb.data = attempt;
        *(submit_one(context, &iocb) == 1 ? &attempt->is_accepted : &attempt->is_refused) = true;
        io_getevents(context, 1, WRITES, events, &(struct timespec){0, 1000000});
    }
    end_storm();
    ck_assert_int_gt(signals, 100);
    do
        count_events();
    while (io_getevents(context, 1, WRITES, events, &(struct timespec){0, 500000000}) > 0);
    check_attempts(attempted);

    for (size_t i = 0; i < WRITES; i++)
        ck_assert_int_eq(submit_one(context, &iocb), 1);
    ck_assert_int_eq(io_getevents(context, WRITES, WRITES, events, NULL), WRITES);

    const double began = seconds_now();

    ck_assert_int_eq(io_destroy(context), 0);
    ck_assert_double_lt(seconds_now() - began, 2);
}
END_TEST

static struct iocb from_handler;
static volatile sig_atomic_t is_awaited;

static void submit_in_handler(int number)
{
    if (!is_awaited) {
        is_awaited = true;
        signals++;
        failures += submit_one(context, &from_handler) != 1;
    }
    (void)sysv_signal(number, submit_in_handler);
    ualarm(100, 0);
}

/* The handler is of the kind that runs once, so a signal delivered twice would be fatal. */
START_TEST(a_handler_may_submit_during_any_aio_call)
{
    const int fd = limited_file("data", MB, O_RDWR | O_DIRECT, RWSCHED_WIOPS, 20000);
    struct iocb own;

    io_prep_pwrite(&own, fd, pattern_buffer(BLOCK, 1), BLOCK, 0);
    from_handler = own;
    context = new_context(WRITES);
    submit_in_handler(SIGALRM);
    while (signals < 1000 && failures == 0) {
        ck_assert_int_eq(submit_one(context, &own), 1);
        do {
            events[0].obj = NULL;
            if (io_getevents(context, 1, 1, events, NULL) == 1 && events[0].obj == &from_handler)
                is_awaited = false;
        } while (events[0].obj != &own);
    }
    end_storm();
    ck_assert_int_eq(failures, 0);
}
END_TEST

static void check_value(int number, siginfo_t *info, void *interrupted)
{
    (void)number;
    signals += info->si_code == SI_QUEUE && info->si_value.sival_int == 42 && interrupted != NULL;
}

START_TEST(a_program_is_told_its_own_handlers_and_flags)
{
    const int number = _i == 0 ? SIGINT : SIGUSR1;
    struct sigaction action = {.sa_sigaction = check_value, .sa_flags = SA_SIGINFO | SA_RESTART};
    struct sigaction old;

    handle_signal(number, ignore_signal);
    context = new_context(1);
    ck_assert_int_eq(sigaction(number, &action, &old), 0);
    ck_assert(old.sa_handler == ignore_signal && !(old.sa_flags & (SA_SIGINFO | SA_RESTART)));
    sigqueue(getpid(), number, (union sigval){.sival_int = 42});
    ck_assert_int_eq(signals, 1);
    action = old;
    ck_assert_int_eq(sigaction(number, &action, &old), 0);
    ck_assert(old.sa_sigaction == check_value && (old.sa_flags & SA_SIGINFO));
    ck_assert(signal(number, jump_out) == ignore_signal);
    ck_assert(sysv_signal(number, ignore_signal) == jump_out);
    (void)raise(number);
    ck_assert_int_eq(signals, 2);
    ck_assert(signal(number, SIG_IGN) == SIG_DFL);
    ck_assert(signal(SIGKILL, ignore_signal) == SIG_ERR && signal(1000, ignore_signal) == SIG_ERR);
    ck_assert_int_eq(sigaction(-1, &action, NULL), -1);
}
END_TEST

static void *interrupt_soon(void *number)
{
    sleep_ms(200);
    (void)raise(*(int *)number);
    return NULL;
}

enum long_call {
    DIRECT_WRITE,
    BUFFERED_WRITE,
    STREAM_WRITE,
    COPY,
    AIO_WRITE,
    LONG_CALLS,
};

/* Each call would take 40 s. The signal goes to another thread than the one that waits. */
START_TEST(a_caught_request_to_stop_ends_a_long_call_at_once_and_whole)
{
    const size_t size = 8 * MB;
    const int source = make_file("source", size, O_RDONLY);
    const int fd =
        limited_file("data", 0, O_RDWR | (_i == DIRECT_WRITE || _i == AIO_WRITE ? O_DIRECT : 0),
                     RWSCHED_WBPS, 200 * KB);
    char *const buffer = pattern_buffer(size, 0);
    int number = _i % 2 == 0 ? SIGINT : SIGTERM;
    struct iocb iocb;

    handle_signal(number, ignore_signal);

    const double began = seconds_now();
    const pthread_t thread = start_thread(interrupt_soon, &number);

    if (_i == STREAM_WRITE) {
        FILE *const stream = fdopen(fd, "w");

        ck_assert_uint_eq(fwrite(buffer, 1, size, stream), size);
        ck_assert_int_eq(fclose(stream), 0);
    } else if (_i == COPY) {
        ck_assert_int_eq(copy_file_range(source, NULL, fd, NULL, size, 0), size);
    } else if (_i == AIO_WRITE) {
        context = new_context(1);
        io_prep_pwrite(&iocb, fd, buffer, size, 0);
        ck_assert_int_eq(submit_one(context, &iocb), 1);
        ck_assert_int_eq(io_getevents(context, 1, 1, events, NULL), 1);
    } else {
        ck_assert_int_eq(write(fd, buffer, size), size);
    }
    assert_between(seconds_now() - began, 0.2, 10);
    pthread_join(thread, NULL);
    ck_assert(file_holds("data", 0, buffer, size));
}
END_TEST

SUITE("signals", TIMES(a_signal_interrupts_io_getevents, 2),
      TIMES(io_pgetevents_lets_in_a_signal_that_was_pending, 2),
      ONCE(a_jump_out_of_io_getevents_leaves_the_context_working),
      TIMES(jumps_out_of_aio_calls_at_any_moment_lose_nothing, 2),
      ONCE(a_handler_may_submit_during_any_aio_call),
      TIMES(a_program_is_told_its_own_handlers_and_flags, 2),
      TIMES(a_caught_request_to_stop_ends_a_long_call_at_once_and_whole, LONG_CALLS))
