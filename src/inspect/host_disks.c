/* The host's whole disks, and what each has done, from /proc/diskstats. */
#include "inspect/host_load.h"
#include "os/clock.h"
#include "os/disk.h"
#include "os/disk_counters.h"
#include "os/text.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

bool host_disks_read(struct host_disks *disks)
{
    FILE *const table = fopen("/proc/diskstats", "re");
    char line[512];

    disks->time = os_now();
    disks->count = 0;
    while (table != NULL && disks->count < MOST_HOST_DISKS &&
           fgets(line, sizeof line, table) != NULL) {
        struct host_disk *const disk = &disks->disks[disks->count];
        char *name;
        const unsigned long major_number = strtoul(line, &name, 10);
        const unsigned long minor_number = strtoul(name, &name, 10);
        struct disk_sample sample = {0};
        struct disk_set leaves = {0};
        dev_t whole;

        *disk =
            (struct host_disk){.number = makedev((unsigned)major_number, (unsigned)minor_number)};
        TEXT_JOIN(disk->name, strtok_r(name, " ", &name));
        disk->busy = disk_counters_parse(name, &sample);
        disk->requests = traffic_ops(&sample.done);
        disk->latency = sample.latency;
        memcpy(disk->bytes, sample.done.bytes, sizeof disk->bytes);
        if (disk->requests == 0 || (disk_beneath(disk->number, &whole) && whole != disk->number))
            continue;
        disk_add_leaves(&leaves, disk->number);
        disk->is_stacked = leaves.devices[0] != disk->number;
        disks->count++;
    }
    return table != NULL && fclose(table) == 0;
}

struct host_disk host_disks_find(const struct host_disks *disks, dev_t number)
{
    for (size_t i = 0; i < disks->count; i++) {
        if (disks->disks[i].number == number)
            return disks->disks[i];
    }
    return (struct host_disk){.number = number};
}

void host_disks_subtract(struct host_disks *disks, const struct host_disks *before)
{
    disks->time = max_u64(disks->time - before->time, 1);
    for (struct host_disk *disk = disks->disks; disk < disks->disks + disks->count; disk++) {
        const struct host_disk then = host_disks_find(before, disk->number);

        disk->requests = subtract_or_zero(disk->requests, then.requests);
        disk->latency = subtract_or_zero(disk->latency, then.latency);
        disk->busy = subtract_or_zero(disk->busy, then.busy);
        for (size_t dir = 0; dir < DIRECTIONS; dir++)
            disk->bytes[dir] = subtract_or_zero(disk->bytes[dir], then.bytes[dir]);
    }
}
