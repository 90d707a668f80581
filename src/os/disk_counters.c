#include "os/disk_counters.h"

#include "os/clock.h"
#include "os/disk.h"
#include "os/storage.h"
#include "os/text.h"

#include <limits.h>
#include <string.h>
#include <sys/sysmacros.h>

/* How soon a change in the disk's settings is noticed. */
#define REVIEW_INTERVAL SECOND

enum {
    STAT_SIZE = 384,
    MOST_LOOPS = 4,
};

/* Fields of the file `stat`. Those for writes follow those for reads. */
enum field {
    FIELD_REQUESTS,
    FIELD_MERGES,
    FIELD_SECTORS,
    FIELD_MILLISECONDS,
    FIELDS_PER_DIRECTION,
    FIELD_IN_FLIGHT = DIRECTIONS * FIELDS_PER_DIRECTION,
    FIELD_BUSY_MILLISECONDS,
    FIELD_FLUSHES = 15, /* from Linux 5.5 */
    FIELD_FLUSH_MILLISECONDS,
    FIELDS,
};

uint64_t disk_counters_parse(const char *text, struct disk_sample *sample)
{
    uint64_t fields[FIELDS];

    for (size_t i = 0; i < FIELDS; i++) {
        text += strspn(text, " ");
        fields[i] = text_read_number(text);

        const size_t digits = strspn(text, DIGITS);

        if (digits == 0 && i <= FIELD_IN_FLIGHT)
            return NEVER;
        text += digits;
    }
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        sample->done.ops[dir] += fields[dir * FIELDS_PER_DIRECTION + FIELD_REQUESTS];
        sample->done.bytes[dir] += fields[dir * FIELDS_PER_DIRECTION + FIELD_SECTORS] * SECTOR;
        sample->latency += fields[dir * FIELDS_PER_DIRECTION + FIELD_MILLISECONDS] * MILLISECOND;
    }
    sample->in_flight += (uint32_t)fields[FIELD_IN_FLIGHT];
    sample->flushes += fields[FIELD_FLUSHES];
    sample->flush_time += fields[FIELD_FLUSH_MILLISECONDS] * MILLISECOND;
    return fields[FIELD_BUSY_MILLISECONDS] * MILLISECOND;
}

static bool add_counters(dev_t device, struct disk_sample *sample)
{
    char text[STAT_SIZE];

    return major(device) != 0 && disk_read_attribute(device, "/stat", text, sizeof text) &&
           disk_counters_parse(text, sample) != NEVER;
}

bool disk_counters_bytes(dev_t disk, uint64_t bytes[DIRECTIONS])
{
    struct disk_sample sample = {0};
    const bool is_read = add_counters(disk, &sample);

    memcpy(bytes, sample.done.bytes, sizeof sample.done.bytes);
    return is_read;
}

static bool attribute_starts(dev_t device, const char *name, const char *start)
{
    char value[24];

    return disk_read_attribute(device, name, value, sizeof value) &&
           strncmp(value, start, strlen(start)) == 0;
}

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static void find_members(struct disk_watch *watch, dev_t disk)
{
    struct listing all = btrfs_list();
    struct disk_set leaves = {0};
    bool has_write_cache = false;

    for (struct btrfs btrfs; btrfs_next(&all, &btrfs);) {
        for (size_t i = 0; btrfs.disk == disk && btrfs.members.count > 1 && i < btrfs.members.count;
             i++)
            disk_add_leaves(&leaves, btrfs.members.devices[i]);
    }
    watch->volume = leaves.count == 0 ? disk : 0;
    if (leaves.count == 0)
        disk_add_leaves(&leaves, disk);
    for (size_t i = 0; i < min_u64(leaves.count, MAX_MEMBERS); i++) {
        watch->members[i] = leaves.devices[i];
        has_write_cache |= attribute_starts(leaves.devices[i], "/queue/write_cache", "write back");
    }
    watch->member_count = (uint32_t)min_u64(leaves.count, MAX_MEMBERS);
    watch->has_write_cache = has_write_cache;
}

/* The disk that holds a loop device's file, or 0. Kept apart, for the sake of its frame. */
__attribute__((noinline)) static dev_t disk_under_loop(dev_t device)
{
    char path[PATH_MAX / 4];
    struct location location;

    return disk_loop_file(device, path, sizeof path) &&
                   storage_locate_name(path, &location) == NULL &&
                   location.storage == STORAGE_COUNTED && !location.is_guess
               ? location.disk
               : 0;
}

static uint32_t size_in(dev_t device, const char *name, uint64_t unit)
{
    char value[24];

    return disk_read_attribute(device, name, value, sizeof value)
               ? (uint32_t)min_u64(text_read_number(value) * unit, GIB)
               : 0;
}

void disk_watch_review(struct disk_watch *watch, dev_t disk)
{
    const uint64_t now = os_now();
    dev_t lowest = disk;
    dev_t loop = 0;

    if (watch->disk == disk && watch->review_at - now <= REVIEW_INTERVAL)
        return;
    for (dev_t below, loops = 0; loops < MOST_LOOPS && (below = disk_under_loop(lowest)) != 0;
         loops++) {
        if (loop == 0 && !attribute_starts(lowest, "/loop/dio", "1"))
            loop = lowest;
        lowest = below;
    }
    find_members(watch, lowest);
    watch->loop = loop;
    watch->longest_hint = (uint32_t)max_u64(size_in(disk, "/queue/max_sectors_kb", KIB),
                                            size_in(disk, "/queue/read_ahead_kb", KIB));
    watch->largest_request = (uint32_t)least_given(size_in(lowest, "/queue/max_sectors_kb", KIB),
                                                   size_in(lowest, "/queue/max_segments", 4 * KIB));
    watch->lacks_statistics = attribute_starts(lowest, "/queue/iostats", "0");
    watch->review_at = now + REVIEW_INTERVAL;
    watch->disk = disk;
}

const char *disk_counters_read(struct disk_watch *watch, dev_t disk, struct disk_sample *sample)
{
    if (major(disk) == 0)
        return "its file system is on no disk that can be seen";
    disk_watch_review(watch, disk);
    if (watch->lacks_statistics)
        return "queue/iostats is 0 for it in /sys; set that to 1";

    const dev_t volume = watch->volume;
    const size_t count = min_u64(watch->member_count, MAX_MEMBERS);
    struct disk_sample members = {0};
    uint32_t deepest = 0;
    bool is_read = true;

    *sample = (struct disk_sample){.at = os_now(),
                                   .largest_request = watch->largest_request,
                                   .has_write_cache = watch->has_write_cache};
    for (size_t i = 0; i < count && watch->members[i] != volume; i++) {
        const uint32_t before = members.in_flight;

        is_read &= add_counters(watch->members[i], &members);
        deepest = (uint32_t)max_u64(deepest, members.in_flight - before);
    }
    if (volume != 0) {
        is_read = add_counters(volume, sample);
    } else {
        sample->done = members.done;
        sample->latency = members.latency;
        deepest = members.in_flight;
    }
    /* A flush goes to every member, and takes about as long on each. */
    sample->in_flight = (uint32_t)max_u64(sample->in_flight, deepest);
    sample->flushes += members.flushes / max_u64(count, 1);
    sample->flush_time += members.flush_time / max_u64(count, 1);
    return is_read ? NULL
                   : "its counters are in neither /sys/dev/block nor /sys/class/block; mount /sys";
}
