#include "support/sim_disk.h"

#define STRIPE (256 * KIB)
#define NEAR MIB

static double larger(double a, double b)
{
    return a > b ? a : b;
}

static double serve(struct sim_disk *disk, struct sim_io io, double now)
{
    const uint64_t channels = max_u64(disk->channels, 1);
    struct sim_channel *const channel = &disk->channel[io.offset / STRIPE % channels];
    const double for_op = 1e9 / (double)disk->speed.iops[io.dir];
    const double for_bytes = 1e9 * io.bytes / (double)disk->speed.bandwidth[io.dir];
    const bool seeks = io.offset > channel->head + NEAR || io.offset + NEAR < channel->head;
    const double cost = (disk->takes_larger_term ? larger(for_op, for_bytes) : for_op + for_bytes) *
                            (double)channels * disk->slowdown +
                        (seeks ? (double)disk->seek : 0);

    channel->head = io.offset + io.bytes;
    channel->busy_until = larger(channel->busy_until, now - (double)disk->credit) + cost;
    if (disk->flush_rate != 0)
        return channel->busy_until;
    if (io.dir == DIR_WRITE || disk->cache == 0)
        return channel->busy_until - (double)disk->cache;
    return channel->reading_until = larger(channel->reading_until, now) + cost;
}

uint64_t sim_disk_start(struct sim_disk *disk, struct sim_io io, uint64_t now)
{
    double ready = io.is_flush ? 0 : serve(disk, io, (double)now);

    for (size_t i = 0; io.is_flush && i < MAX_CHANNELS; i++)
        ready = larger(ready, disk->channel[i].busy_until);
    disk->unflushed += io.dir == DIR_WRITE ? io.bytes : 0;
    if (io.is_flush && disk->flush_rate != 0) {
        disk->flushing_until = max_u64(disk->flushing_until, now) +
                               scale(disk->unflushed, SECOND, disk->flush_rate) +
                               (disk->unflushed != 0 ? disk->flush_overhead : 0);
        disk->unflushed = 0;
        ready = (double)disk->flushing_until;
    }
    if (io.is_flush && ++disk->flushes_begun % 10 == 0)
        ready = larger(ready, (double)now) + (double)disk->flush_spike;
    disk->counters.in_flight++;
    return max_u64((uint64_t)larger(ready, 0), now) + 1 + disk->base_latency;
}

/* The kernel counts a flush as a write too. */
void sim_disk_finish(struct sim_disk *disk, struct sim_io io, uint64_t latency)
{
    struct disk_sample *const counters = &disk->counters;

    counters->in_flight--;
    counters->done.ops[io.dir]++;
    counters->done.bytes[io.dir] += io.bytes;
    counters->latency += latency;
    counters->flushes += io.is_flush;
    counters->flush_time += io.is_flush ? latency : 0;
}

struct disk_sample sim_disk_sample(const struct sim_disk *disk, uint64_t now)
{
    struct disk_sample sample = disk->counters;

    sample.at = now;
    sample.latency -= sample.latency % MILLISECOND;
    sample.flush_time -= sample.flush_time % MILLISECOND;
    sample.in_flight =
        (uint32_t)least_given(sample.in_flight, sample.in_flight != 0 ? disk->most_counted : 0);
    sample.largest_request = disk->channels > 1 ? STRIPE : 4 * MIB;
    sample.has_write_cache = disk->cache != 0;
    return sample;
}
