#include "cache/meter.h"

#include "os/system.h"

/* Neighbouring pages reach the disk in requests of about this size. */
#define MERGED_REQUEST (512 * KIB)

/* By default the kernel has written a dirty page after this long. */
#define DIRTY_EXPIRY (30 * SECOND)

void meter_note(struct meter *meter, enum direction dir, uint64_t bytes, int64_t offset)
{
    struct dial *const dial = &meter->dials[dir];
    const bool seeks = offset >= 0 && offset != dial->next_offset;

    dial->seeks += seeks;
    dial->calls++;
    dial->next_offset = offset + (int64_t)bytes;
    if (dir == DIR_WRITE && seeks && bytes != 0)
        dial->unsampled += divide_up((uint64_t)offset % PAGE + bytes, PAGE) * PAGE;
    else
        dial->unsampled += bytes;
}

static uint64_t dirtied_by_calls(struct meter *meter, uint64_t counted, uint64_t now)
{
    const uint64_t dirty =
        counted + (now < meter->dirtied_at + DIRTY_EXPIRY ? meter->dirtied_ahead : 0);
    const uint64_t bytes = min_u64(dirty, meter->dials[DIR_WRITE].unsampled);

    meter->dirtied_ahead = dirty - bytes;
    if (counted != 0)
        meter->dirtied_at = now;
    return bytes;
}

struct charge meter_sample(struct meter *meter, enum direction dir, uint64_t counter, uint64_t now)
{
    struct dial *const dial = &meter->dials[dir];
    const bool has_writes = dir == DIR_WRITE && dial->unsampled != 0;
    const uint64_t counted = subtract_or_zero(counter, dial->counter + dial->excused);
    const uint64_t unpaid = dial->is_excused ? 0 : counted;
    const uint64_t bytes = has_writes ? dirtied_by_calls(meter, unpaid, now) : unpaid;
    const uint64_t seeks = has_writes ? min_u64(dial->seeks, bytes / PAGE) : bytes != 0;
    const uint64_t calls = has_writes ? max_u64(min_u64(dial->calls, bytes / PAGE), 1) : 1;

    /* A vfork child shares the meter, and its own counts start from nothing. */
    *dial =
        (struct dial){.counter = max_u64(counter, dial->counter), .next_offset = dial->next_offset};
    return (struct charge){counted, bytes, (uint32_t)(seeks + bytes / MERGED_REQUEST),
                           bytes != 0 && (unpaid != 0 || bytes >= PAGE) ? (uint32_t)calls : 0};
}

uint64_t meter_loading_allowance(const char *path)
{
    struct stat status = {0};

    os_stat(path, &status);
    return (uint64_t)status.st_size >= ESCAPED_AT_ONCE ? (uint64_t)status.st_size : 0;
}

uint64_t meter_forgive_loading(struct charge *charge, _Atomic uint64_t *allowance)
{
    uint64_t left = *allowance;
    const uint64_t forgiven = min_u64(left, charge->bytes);

    if (forgiven == 0 || !atomic_compare_exchange_strong(allowance, &left, left - forgiven))
        return 0;
    charge->bytes -= forgiven;
    charge->counted -= forgiven;
    if (charge->bytes == 0)
        charge->disk_ops = charge->limited_ops = 0;
    return forgiven;
}
