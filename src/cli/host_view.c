/* The host's load, as `rwsched top` shows it. */
#include "cli/formats.h"
#include "os/json.h"

#include <string.h>

static uint64_t rate(const struct host_load *load, uint64_t count)
{
    return scale(count, SECOND, load->disks.time);
}

static uint64_t busy_percent(const struct host_load *load, const struct host_disk *disk)
{
    return min_u64(scale(disk->busy, 100, load->disks.time), 100);
}

static void add_rates(struct text *text, const struct host_load *load,
                      const uint64_t bytes[DIRECTIONS])
{
    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        text_printf(text, " %9s", figure_of_size(rate(load, bytes[dir])).text);
}

void host_view_text(struct text *text, const struct host_load *load)
{
    text_printf(text, "%-10s %9s %9s %9s %9s %5s\n", "disk", "read/s", "write/s", "ops/s",
                "latency", "busy");
    for (const struct host_disk *disk = load->disks.disks;
         disk < load->disks.disks + load->disks.count; disk++) {
        /* A host may have dozens, for its packages. */
        if (disk->requests == 0 && strncmp(disk->name, "loop", 4) == 0)
            continue;
        text_printf(text, "%-10s", disk->name);
        add_rates(text, load, disk->bytes);
        text_printf(text, " %9lu %9s %4lu%%\n", rate(load, disk->requests),
                    figure_of_time(host_disk_latency(*disk)).text, busy_percent(load, disk));
    }
    text_printf(text, "\n%-10s %9s %9s %-9s %-4s %s\n", "process", "read/s", "write/s", "disk",
                "held", "command");
    for (const struct process_load *process = load->processes;
         process < load->processes + load->shown; process++) {
        text_printf(text, "%-10d", process->pid);
        add_rates(text, load, process->bytes);
        text_printf(text, " %-9s %-4s ", process->disk, process->is_held ? "yes" : "no");
        text_add_printable(text, process->command);
        text_add(text, "\n");
    }
    text_printf(text, "%-10s", "(unknown)");
    add_rates(text, load, load->unattributed);
    text_add(text, " earlier writes, the kernel's own");
    if (load->hidden != 0)
        text_printf(text, ", and %zu processes that only root may see", load->hidden);
    text_add(text, "\n");
    if (load->heaviest != 0)
        text_printf(text, "\nTo hold the heaviest:\nrwsched nice -p %d\n", load->heaviest);
}

static void add_json_rates(struct text *text, const struct host_load *load,
                           const uint64_t bytes[DIRECTIONS])
{
    json_number(text, "read_bps", rate(load, bytes[DIR_READ]));
    json_number(text, "write_bps", rate(load, bytes[DIR_WRITE]));
    text_add(text, "}");
}

void host_view_json(struct text *text, const struct host_load *load)
{
    text_add(text, "{");
    json_number(text, "version", 1);
    json_time(text, "elapsed_us", load->disks.time);
    text_add(text, ", \"disks\": [");
    for (const struct host_disk *disk = load->disks.disks;
         disk < load->disks.disks + load->disks.count; disk++) {
        json_element(text, "{");
        json_string(text, "name", disk->name);
        json_number(text, "iops", rate(load, disk->requests));
        json_time(text, "latency_us", host_disk_latency(*disk));
        json_number(text, "busy_percent", busy_percent(load, disk));
        add_json_rates(text, load, disk->bytes);
    }
    text_add(text, "], \"processes\": [");
    for (const struct process_load *process = load->processes;
         process < load->processes + load->shown; process++) {
        json_element(text, "{");
        json_number(text, "pid", (uint64_t)process->pid);
        json_string(text, "command", process->command);
        json_string(text, "disk", process->disk);
        text_printf(text, ", \"held\": %s", process->is_held ? "true" : "false");
        add_json_rates(text, load, process->bytes);
    }
    text_add(text, "], \"unattributed\": {");
    json_number(text, "hidden_processes", load->hidden);
    add_json_rates(text, load, load->unattributed);
    if (load->heaviest != 0)
        text_printf(text, ", \"hold\": \"rwsched nice -p %d\"", load->heaviest);
    text_add(text, "}\n");
}
