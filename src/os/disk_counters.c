#include "os/disk_counters.h"

#include "os/disk.h"
#include "os/text.h"

#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define SECTOR UINT64_C(512)

/* How soon a change in the disk's settings is noticed, or a failure is tried again. */
#define REVIEW_INTERVAL SECOND

enum {
    STAT_SIZE = 384,
};

/* Fields of the file `stat`. Those for writes follow those for reads. */
enum field {
    FIELD_REQUESTS,
    FIELD_MERGES,
    FIELD_SECTORS,
    FIELD_MILLISECONDS,
    FIELDS_PER_DIRECTION,
    FIELD_IN_FLIGHT = DIRECTIONS * FIELDS_PER_DIRECTION,
    FIELD_FLUSHES = 15, /* from Linux 5.5 */
    FIELDS,
};

/* Any thread may fill one in. At worst two each keep a descriptor. */
struct source {
    _Atomic uint64_t disk;
    _Atomic uint64_t identity;
    _Atomic uint64_t review_at;
    _Atomic uint32_t largest_request;
    _Atomic uint32_t virtqueue_descriptors;
    _Atomic int fd;
    _Atomic(const char *) problem;
};

static struct source sources[MAX_DEVICES];

/* A virtio disk lists its features as a digit for each bit. Without indirect descriptors, a request
 * may have as many segments as will fill the virtqueue. */
static uint32_t read_virtqueue_descriptors(dev_t disk)
{
    const size_t indirect = 28;
    char value[40];

    if (!disk_read_attribute(disk, "/device/features", value, sizeof value) ||
        strspn(value, "01") <= indirect || value[indirect] != '0' ||
        !disk_read_attribute(disk, "/queue/max_segments", value, sizeof value))
        return 0;
    return (uint32_t)min_u64(text_read_number(value), UINT16_MAX) + DESCRIPTORS_PER_REQUEST;
}

static void review(struct source *source, dev_t disk, uint64_t now)
{
    char value[24];

    if (major(disk) == 0)
        source->problem = "its file system is on no disk that can be seen";
    else if (disk_read_attribute(disk, "/queue/iostats", value, sizeof value) && value[0] == '0')
        source->problem = "queue/iostats is 0 for it in /sys; set that to 1";
    else
        source->problem = NULL;
    source->largest_request =
        disk_read_attribute(disk, "/queue/max_sectors_kb", value, sizeof value)
            ? (uint32_t)min_u64(text_read_number(value) * KIB, UINT32_MAX)
            : 0;
    source->virtqueue_descriptors = read_virtqueue_descriptors(disk);
    source->disk = disk;
    source->review_at = now + REVIEW_INTERVAL;
}

static bool split_fields(const char *text, uint64_t fields[FIELDS])
{
    for (size_t i = 0; i < FIELDS; i++) {
        text += strspn(text, " ");
        fields[i] = text_read_number(text);

        const size_t digits = strspn(text, "0123456789");

        if (digits == 0 && i <= FIELD_IN_FLIGHT)
            return false;
        text += digits;
    }
    return true;
}

bool disk_counters_bytes(dev_t disk, uint64_t bytes[DIRECTIONS])
{
    uint64_t fields[FIELDS];
    char text[STAT_SIZE];

    if (major(disk) == 0 || !disk_read_attribute(disk, "/stat", text, sizeof text) ||
        !split_fields(text, fields))
        return false;
    for (size_t dir = 0; dir < DIRECTIONS; dir++)
        bytes[dir] = fields[dir * FIELDS_PER_DIRECTION + FIELD_SECTORS] * SECTOR;
    return true;
}

static bool parse(const char *text, struct disk_reading *reading)
{
    uint64_t fields[FIELDS];

    if (!split_fields(text, fields))
        return false;
    for (size_t first = 0; first < FIELD_IN_FLIGHT; first += FIELDS_PER_DIRECTION) {
        reading->requests += fields[first + FIELD_REQUESTS];
        reading->bytes += fields[first + FIELD_SECTORS] * SECTOR;
        reading->latency += fields[first + FIELD_MILLISECONDS] * MILLISECOND;
    }
    reading->in_flight = (uint32_t)fields[FIELD_IN_FLIGHT];
    reading->flushes = fields[FIELD_FLUSHES];
    return true;
}

const char *disk_counters_read(size_t slot, dev_t disk, struct disk_reading *reading)
{
    struct source *const source = &sources[slot % MAX_DEVICES];
    char text[STAT_SIZE];

    *reading = (struct disk_reading){.at = os_now()};
    if (source->disk != disk || reading->at >= source->review_at)
        review(source, disk, reading->at);
    if (source->problem != NULL)
        return source->problem;

    if (!disk_read_attribute(disk, "/stat", text, sizeof text))
        text[0] = '\0';
    reading->largest_request = source->largest_request;
    reading->virtqueue = (struct virtqueue){source->virtqueue_descriptors, (uint32_t)getpagesize()};
    if (parse(text, reading))
        return NULL;
    source->problem = "its counters in /sys cannot be read; mount /sys";
    return source->problem;
}
