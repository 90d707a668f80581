#include "inspect/host_load.h"

#include "inspect/procfs.h"

#include <stdlib.h>
#include <string.h>

/* Less in a second harms no disk. */
#define HEAVY MIB

static int by_pid(const void *one, const void *other)
{
    return ((const struct process_load *)one)->pid - ((const struct process_load *)other)->pid;
}

static uint64_t weight(const struct process_load *process)
{
    return process->bytes[DIR_READ] + process->bytes[DIR_WRITE];
}

static int by_weight(const void *one, const void *other)
{
    return (weight(one) < weight(other)) - (weight(one) > weight(other));
}

static struct process_load *find(struct process_load *processes, size_t count, pid_t pid)
{
    return count != 0 ? bsearch(&(struct process_load){.pid = pid}, processes, count,
                                sizeof *processes, by_pid)
                      : NULL;
}

static size_t read_processes(const int *pids, struct process_load *processes, size_t *hidden)
{
    struct io_counts counts;
    size_t count = 0;

    for (*hidden = 0; *pids >= 0; pids++) {
        const struct procfs_path stat = procfs_path(*pids, "stat", -1);

        /* What the kernel's threads do is on others' behalf. */
        if (procfs_is_kernel_thread(stat))
            continue;
        if (procfs_read_io(procfs_path(*pids, "io", -1), &counts))
            processes[count++] =
                (struct process_load){.pid = *pids,
                                      .parent = (pid_t)procfs_stat_field(stat, STAT_PARENT),
                                      .total = {counts.disk[DIR_READ], counts.disk[DIR_WRITE]},
                                      .bytes = {counts.disk[DIR_READ], counts.disk[DIR_WRITE]}};
        else
            ++*hidden;
    }
    qsort(processes, count, sizeof *processes, by_pid);
    return count;
}

/* The counts of one that has ended go to the ancestor that waits for it. */
static void subtract(struct host_load *load, struct process_load *now, size_t count)
{
    qsort(load->processes, load->count, sizeof *now, by_pid);
    for (size_t i = 0; i < load->count; i++) {
        const struct process_load *kin = &load->processes[i];
        struct process_load *heir = find(now, count, kin->pid);

        for (size_t steps = 0; heir == NULL && kin != NULL && steps < load->count; steps++) {
            heir = find(now, count, kin->parent);
            kin = find(load->processes, load->count, kin->parent);
        }
        for (size_t dir = 0; heir != NULL && dir < DIRECTIONS; dir++)
            heir->bytes[dir] = subtract_or_zero(heir->bytes[dir], load->processes[i].total[dir]);
    }
}

static void describe(const struct host_load *load, struct process_load *process)
{
    size_t length = procfs_read(procfs_path(process->pid, "cmdline", -1), process->command,
                                sizeof process->command);
    struct location location;

    while (length > 0 && process->command[length - 1] == '\0')
        length--;
    for (char *end; (end = memchr(process->command, '\0', length)) != NULL;)
        *end = ' ';
    process->is_held =
        procfs_is_held(process->pid) || strcmp(process->command, "rwsched-tracer") == 0;
    if (procfs_find_disk_file(process->pid, 0, &location))
        memcpy(process->disk, host_disks_find(&load->disks, location.disk).name,
               sizeof process->disk);
}

static void attribute(struct host_load *load)
{
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        uint64_t bytes = 0;

        for (size_t i = 0; i < load->disks.count; i++)
            bytes += load->disks.disks[i].is_stacked ? 0 : load->disks.disks[i].bytes[dir];
        for (size_t i = 0; i < load->count; i++)
            bytes = subtract_or_zero(bytes, load->processes[i].bytes[dir]);
        load->unattributed[dir] = bytes;
    }
    qsort(load->processes, load->count, sizeof *load->processes, by_weight);
    load->heaviest = 0;
    for (load->shown = 0; load->shown < min_u64(load->count, SHOWN_PROCESSES) &&
                          weight(&load->processes[load->shown]) != 0;
         load->shown++) {
        struct process_load *const process = &load->processes[load->shown];

        describe(load, process);
        /* Init gets the counts of each service that ends, and to hold it would hold them all. */
        if (load->heaviest == 0 && !process->is_held && process->pid != 1 &&
            scale(weight(process), SECOND, load->disks.time) >= HEAVY)
            load->heaviest = process->pid;
    }
}

bool host_load_sample(struct host_load *load)
{
    const struct host_disks before = load->totals;
    int *const pids = procfs_numbers("/proc");
    size_t count = 0;

    while (pids[count] >= 0)
        count++;

    struct process_load *const now = calloc(count + 1, sizeof *now);
    const bool is_first = load->processes == NULL;

    if (now != NULL && host_disks_read(&load->totals)) {
        count = read_processes(pids, now, &load->hidden);
        if (!is_first)
            subtract(load, now, count);
        free(load->processes);
        load->processes = now;
        load->count = count;
        load->disks = load->totals;
        host_disks_subtract(&load->disks, is_first ? &load->totals : &before);
        if (!is_first)
            attribute(load);
    } else {
        free(now);
    }
    free(pids);
    return load->processes != NULL;
}
