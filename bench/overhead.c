/* What a call costs when nothing has to wait, and how a decision's cost grows.
 *
 * Run with libnothing.so preloaded after the library, so that the call itself costs next to
 * nothing.
 */
#include "core/gate.h"
#include "core/scheduler.h"
#include "core/setup.h"

#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum {
    REPEATS = 15,
    CALLS = 200000,
    STARTS = 1000,
    FILE_BLOCKS = 16384,
    MOST_THREADS = 1000,
};

static double now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static int compare(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median_ns(void (*step)(void *), void *state)
{
    double times[REPEATS];

    for (size_t repeat = 0; repeat < REPEATS; repeat++) {
        const double began = now_ns();

        for (size_t call = 0; call < CALLS; call++)
            step(state);
        times[repeat] = (now_ns() - began) / CALLS;
    }
    qsort(times, REPEATS, sizeof times[0], compare);
    return times[REPEATS / 2];
}

static _Alignas(4096) char block[4096];

/* In sequence, as a log is written. */
static void write_once(void *fd)
{
    static size_t blocks;

    if (pwrite(*(int *)fd, block, sizeof block, (off_t)(blocks++ % FILE_BLOCKS * sizeof block)) !=
        sizeof block)
        abort();
}

static void read_once(void *fd)
{
    if (pread(*(int *)fd, block, sizeof block, 0) != sizeof block)
        abort();
}

/* Every thread has a request waiting, and submits another as soon as one is granted. */
struct crowd {
    struct scheduler scheduler;
    uint64_t now;
    struct demand demands[MOST_THREADS];
    struct thread_queue queues[MOST_THREADS];
};

static void submit(struct crowd *crowd, uint32_t thread)
{
    struct request_id id;
    struct grant grant;

    while (scheduler_submit(&crowd->scheduler, &crowd->demands[thread], &crowd->queues[thread],
                            (struct owner){thread, 0}, NULL, crowd->now, &id,
                            &grant) == QUEUE_GRANTED)
        gate_release(device_at(&crowd->scheduler, crowd->demands[thread].device), &grant);
}

static void decide_once(void *state)
{
    struct crowd *const crowd = state;
    struct scheduler *const scheduler = &crowd->scheduler;
    struct alarm alarm;
    struct grant grant;
    uint16_t slot;

    while ((slot = scheduler_grant_next(scheduler, NULL, crowd->now, &alarm, &(struct demand){0},
                                        &grant)) == 0)
        crowd->now = alarm.at;

    const uint32_t thread = request_at(scheduler, slot)->owner.member;

    scheduler_collect(scheduler, scheduler_request_id(scheduler, slot), &grant);
    gate_release(device_at(scheduler, crowd->demands[thread].device), &grant);
    submit(crowd, thread);
}

static double decision_ns(uint32_t classes, uint32_t threads)
{
    const struct device_config config =
        device_config_default(&(struct disk_model){{1000, 1000}, {GIB, GIB}});
    struct crowd *const crowd = calloc(1, sizeof *crowd);

    if (crowd == NULL)
        abort();
    crowd->now = SECOND;
    scheduler_init(&crowd->scheduler);
    scheduler_add_device(&crowd->scheduler, &config, crowd->now);
    for (uint32_t i = 0; i < classes; i++)
        class_at(&crowd->scheduler, (size_t)scheduler_add_class(&crowd->scheduler, CLASS_ROOT))
            ->shares = 100 + i;
    for (uint32_t thread = 0; thread < threads; thread++) {
        crowd->demands[thread] = (struct demand){
            .disk = {4096, 1}, .class_id = (uint16_t)(BUILTIN_CLASSES + thread % classes)};
        submit(crowd, thread);
    }

    const double time = median_ns(decide_once, crowd);

    free(crowd);
    return time;
}

static void print_decisions(void)
{
    static const uint32_t class_counts[] = {4, 40, 256};

    printf("%-12s %12s %12s %12s\n", "", "10 threads", "100 threads", "1000 threads");
    for (size_t i = 0; i < ARRAY_LENGTH(class_counts); i++) {
        printf("%4u classes", (unsigned)class_counts[i]);
        for (uint32_t threads = 10; threads <= MOST_THREADS; threads *= 10)
            printf(" %12.0f", decision_ns(class_counts[i], threads));
        puts("");
    }
}

static double start_ns(char *const *environment)
{
    static char program[] = "/bin/true";
    const double began = now_ns();
    pid_t child;

    if (posix_spawn(&child, program, NULL, NULL, (char *[]){program, NULL}, environment) != 0 ||
        waitpid(child, NULL, 0) != child)
        abort();
    return now_ns() - began;
}

static double loading_us(char *const *environment)
{
    double added[STARTS];

    for (size_t i = 0; i < STARTS; i++)
        added[i] = start_ns(environment) - start_ns((char *[]){NULL});
    qsort(added, STARTS, sizeof added[0], compare);
    return added[STARTS / 2] / 1000;
}

/* usage: overhead decisions | overhead load VARIABLE=VALUE... | overhead read|write direct|plain
 * FILE */
int main(int argc, char **argv)
{
    if (argc == 2) {
        print_decisions();
        return EXIT_SUCCESS;
    }
    if (argc > 2 && strcmp(argv[1], "load") == 0) {
        printf("%.0f\n", loading_us(argv + 2));
        return EXIT_SUCCESS;
    }

    int fd =
        argc == 4 ? open(argv[3], O_RDWR | (strcmp(argv[2], "direct") == 0 ? O_DIRECT : 0)) : -1;

    if (fd < 0)
        return EXIT_FAILURE;
    printf("%.1f\n", median_ns(strcmp(argv[1], "write") == 0 ? write_once : read_once, &fd));
    return EXIT_SUCCESS;
}
