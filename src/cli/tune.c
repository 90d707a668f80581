#include "cli/cli.h"
#include "cli/formats.h"
#include "cli/measure.h"
#include "os/system.h"

#include <errno.h>
#include <linux/magic.h>
#include <sys/statfs.h>
#include <unistd.h>

#define DEFAULT_DURATION (30 * SECOND)
#define LARGEST_SCRATCH GIB
#define SMALLEST_SCRATCH (64 * MIB)
#define SMALL_BLOCK (4 * KIB)

enum {
    /* Each figure is the median of this many, taken in turn, since a disk's speed drifts. */
    ROUNDS = 5,
    FIGURES = 4,
    /* Then one small read at a time, for the latency goal. */
    STEPS_PER_ROUND = FIGURES + 1,
    FILLING_STEPS = 5,
    LATENCIES_PER_GOAL = 4,
    BAR_WIDTH = 30,
};

static size_t steps;

static void show_progress(const char *activity)
{
    static size_t done;

    if (isatty(STDERR_FILENO))
        (void)fprintf(stderr, "\r[%-*.*s] %3zu%% %-20s\r", BAR_WIDTH,
                      (int)(BAR_WIDTH * done / steps), "##############################",
                      100 * done / steps, activity);
    done++;
}

static int compare_doubles(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* Three figures are all that the measurement is good for. */
static uint64_t round_off(double value, uint64_t unit)
{
    uint64_t scale = unit;

    while (value / (double)scale >= 1000)
        scale *= 10;
    return max_u64((uint64_t)(value / (double)scale + 0.5), 1) * scale;
}

static void measure_model(uint64_t step_time, struct settings *settings)
{
    static const struct stream_load loads[STEPS_PER_ROUND][DIRECTIONS] = {
        [DEVICE_READ_IOPS][DIR_READ] = {SMALL_BLOCK, MAX_LOAD_DEPTH, true, 0},
        [DEVICE_WRITE_IOPS][DIR_WRITE] = {SMALL_BLOCK, MAX_LOAD_DEPTH, true, 0},
        [DEVICE_READ_BANDWIDTH][DIR_READ] = {LARGEST_BLOCK, 16, false, 0},
        [DEVICE_WRITE_BANDWIDTH][DIR_WRITE] = {LARGEST_BLOCK, 16, false, 0},
        [FIGURES][DIR_READ] = {SMALL_BLOCK, 1, true, 0},
    };
    double rates[STEPS_PER_ROUND][ROUNDS];

    for (size_t step = 0; step < (size_t)ROUNDS * STEPS_PER_ROUND; step++) {
        const size_t figure = step % STEPS_PER_ROUND;

        show_progress(figure < FIGURES ? device_keys.keys[figure].name : "latency");
        const struct measurement result = scratch_run(loads[figure], step_time);
        rates[figure][step / STEPS_PER_ROUND] = result.rate[DIR_READ] + result.rate[DIR_WRITE];
    }
    for (unsigned figure = 0; figure < STEPS_PER_ROUND; figure++) {
        qsort(rates[figure], ROUNDS, sizeof rates[figure][0], compare_doubles);

        const double median = rates[figure][ROUNDS / 2];
        const double goal = LATENCIES_PER_GOAL * (double)SECOND / median;

        if (figure <= DEVICE_WRITE_IOPS)
            settings_put(settings, figure, round_off(median, 1));
        else if (figure < FIGURES)
            settings_put(settings, figure, round_off(median * (double)LARGEST_BLOCK, MIB));
        else if (goal < (double)DEFAULT_LATENCY_GOAL)
            settings_put(settings, DEVICE_LATENCY_GOAL, round_off(goal, 10 * MICROSECOND));
    }
}

static void measure_map(uint64_t step_time, struct heat_map *map)
{
    const double keeping_up = 0.95;

    for (size_t cell = 0; cell < (size_t)MAP_CELLS * MAP_CELLS; cell++) {
        const size_t row = cell / MAP_CELLS;
        const size_t column = cell % MAP_CELLS;
        const double reads = ((double)column + 0.5) / MAP_CELLS * (double)map->model.iops[DIR_READ];
        const double writes = ((double)row + 0.5) / MAP_CELLS *
                              (double)map->model.bandwidth[DIR_WRITE] / (double)MAP_WRITE_BLOCK;
        const struct stream_load load[DIRECTIONS] = {
            {MAP_READ_BLOCK, MAX_LOAD_DEPTH, true, reads},
            {MAP_WRITE_BLOCK, MAX_LOAD_DEPTH / 2, false, writes}};
        const struct measurement result = scratch_run(load, step_time);

        show_progress("map");
        map->read_p99[row][column] = result.rate[DIR_READ] >= keeping_up * reads &&
                                             result.rate[DIR_WRITE] >= keeping_up * writes
                                         ? result.read_p99
                                         : NEVER;
    }
}

/* How large a scratch file may be, or 0. */
static uint64_t check_directory(const char *directory)
{
    struct statfs file_system;
    struct stat status;

    if (stat(directory, &status) != 0 || statfs(directory, &file_system) != 0)
        cli_fail("cannot find %s: %s", directory, strerror(errno));
    else if (!S_ISDIR(status.st_mode))
        cli_fail("%s is not a directory; give one on the disk, since tune writes only to a file of "
                 "its own",
                 directory);
    else if (strpbrk(directory, ",\"\r\n") != NULL)
        cli_fail(
            "a device line cannot name %s; give a directory without commas, quotes or line breaks",
            directory);
    else if (file_system.f_bavail * (uint64_t)file_system.f_bsize < 4 * SMALLEST_SCRATCH)
        cli_fail("%s has under 256 MiB free; make room there", directory);
    else if (file_system.f_type == TMPFS_MAGIC)
        cli_fail("%s is in memory; give a directory on a disk", directory);
    else
        return min_u64(file_system.f_bavail * (uint64_t)file_system.f_bsize / 4, LARGEST_SCRATCH);
    return 0;
}

static int save_map(const char *name, const struct heat_map *map)
{
    FILE *const file = fopen(name, "wxe");

    if (file != NULL)
        heat_map_write(file, map);
    if (file == NULL || (ferror(file) | fclose(file)) != 0)
        return cli_fail("cannot write %s: %s", name, strerror(errno));
    return EXIT_SUCCESS;
}

static int tune_main(int argc, char **argv)
{
    static const struct option options[] = {
        {"duration", required_argument, NULL, 'd'},
        {"map", required_argument, NULL, 'm'},
        {NULL, 0, NULL, 0},
    };
    uint64_t duration = DEFAULT_DURATION;
    const char *map_name = NULL;
    char directory[PATH_MAX];
    struct stat status;

    for (int option; (option = cli_next_option(argc, argv, "", options)) != -1;) {
        if (option == 'm')
            map_name = optarg;
        else if (!value_parse(VALUE_TIME, optarg, &duration) || duration < SECOND / 10 ||
                 duration > 3600 * SECOND)
            cli_usage_error("--duration takes a time from 100ms to 3600s, not '%s'", optarg);
    }

    const char *const given = cli_operands(argc, argv, 1, 1, "a DIR")[0];

    if (realpath(given, directory) == NULL)
        return cli_fail("cannot find %s: %s", given, strerror(errno));
    if (map_name != NULL && lstat(map_name, &status) == 0)
        return cli_fail("%s exists, and tune writes over nothing; remove it or choose another name",
                        map_name);

    const uint64_t scratch_size = check_directory(directory);
    struct heat_map map = {.directory = directory};
    struct settings settings = {.given = 0};

    if (scratch_size == 0)
        return EXIT_FAILURE;
    steps =
        FILLING_STEPS + ROUNDS * STEPS_PER_ROUND + (map_name != NULL ? MAP_CELLS * MAP_CELLS : 0);
    scratch_open(directory);
    for (size_t step = 0; step < FILLING_STEPS; step++) {
        show_progress("writing a file");
        scratch_grow(scratch_size, duration / steps);
    }
    measure_model(duration / steps, &settings);
    map.model = settings_device_config(&settings).model;
    if (map_name != NULL)
        measure_map(duration / steps, &map);
    if (isatty(STDERR_FILENO))
        (void)fprintf(stderr, "\r%*s\r", 2 * BAR_WIDTH, "");
    cli_print_statement("device ", directory, &device_keys, &settings);
    return map_name != NULL ? save_map(map_name, &map) : EXIT_SUCCESS;
}

const struct subcommand tune_command = {
    .name = "tune",
    .summary = "measure a disk, and print a device line",
    .help = "usage: rwsched tune [--duration TIME] [--map FILE.svg] DIR\n\n"
            "  --duration TIME   how long to measure (30s)\n"
            "  --map FILE.svg    also draw read latency over read IOPS and write bandwidth\n\n"
            "It loads the disk fully, through a scratch file of up to 1 GiB in DIR.\n\n"
            "Example:\n"
            "  rwsched tune /var/lib/mysql >>db.rules\n",
    .run = tune_main,
};
