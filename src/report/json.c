#include "os/json.h"
#include "domain/catalog.h"
#include "domain/disks.h"
#include "report/report.h"
#include "rules/keys.h"

enum {
    FORMAT_VERSION = 1,
};

static void add_times(struct text *text, const char *key, const struct time_summary *times)
{
    json_key(text, key, "{");
    json_time(text, "p50", summary_percentile(times, 50));
    json_time(text, "p99", summary_percentile(times, 99));
    json_time(text, "max", times->longest);
    json_time(text, "total", times->total);
    json_key(text, "histogram", "[");
    for (size_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        if (times->buckets[i] == 0)
            continue;
        json_element(text, "[");
        json_microseconds(text, histogram_bucket_start(i));
        text_printf(text, ", %lu]", times->buckets[i]);
    }
    text_add(text, "]}");
}

static void add_total(struct text *text, const char *key, struct total total)
{
    json_key(text, key, "{");
    json_number(text, "ops", total.ops);
    json_number(text, "bytes", total.bytes);
    text_add(text, "}");
}

static void add_summary(struct text *text, const struct summary *summary)
{
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        const struct direction_summary *const direction = &summary->directions[dir];

        json_key(text, dir == DIR_READ ? "read" : "write", "{");
        json_number(text, "ops", direction->ops);
        json_number(text, "parts", direction->parts);
        json_number(text, "bytes", direction->bytes);
        add_times(text, "queue_us", &direction->queue);
        add_times(text, "disk_us", &direction->disk);
        text_add(text, "}");
    }
    add_total(text, "sync", summary_synchronous(summary));
    add_total(text, "async", summary->tallies[TALLY_ASYNC]);
    add_total(text, "discard", summary->tallies[TALLY_DISCARD]);
    add_total(text, "flush", summary->tallies[TALLY_FLUSH]);
    add_total(text, "aio", summary->tallies[TALLY_AIO]);
    add_total(text, "other", summary->tallies[TALLY_INDIRECT]);
}

static void add_class(struct text *text, const struct report_source *source,
                      const struct report_row *row)
{
    const struct io_class *const io_class =
        class_at(&source->region->control.scheduler, row->class_id);

    json_element(text, "{");
    json_string(text, "name", row->class_name.text);
    json_string(text, "device", row->device_name.text);
    json_number(text, "shares", io_class->shares);
    json_key(text, "limits", "{");
    for (size_t kind = 0; kind < LIMIT_KINDS; kind++) {
        if (io_class->limits.config.rate[kind] != UNLIMITED)
            json_number(text, class_keys.keys[kind].name, io_class->limits.config.rate[kind]);
    }
    text_add(text, "}");
    if (report_target(source->region, row->class_id) != NO_TARGET) {
        json_time(text, "p99_target_us", report_target(source->region, row->class_id));
        add_times(text, "latency_us", &row->summary.targeted);
    }
    add_summary(text, &row->summary);
    text_add(text, "}");
}

static void add_model(struct text *text, struct control *control, size_t index)
{
    const struct device *const device = device_at(&control->scheduler, index);
    const struct disk_control *const disk = &control->disks[index % MAX_DEVICES];
    const bool is_learnt = !device_has_model(device);
    const struct disk_model model = is_learnt ? price_model(&device->price) : device->config.model;

    if (is_learnt && disk->latency == 0)
        return;
    json_key(text, is_learnt ? "learnt_model" : "model", "{");
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        json_number(text, device_keys.keys[DEVICE_READ_IOPS + dir].name, model.iops[dir]);
        json_number(text, device_keys.keys[DEVICE_READ_BANDWIDTH + dir].name, model.bandwidth[dir]);
    }
    text_add(text, "}");
    json_time(text, "window_us", device->bucket.window / TOKENS_PER_NS);
    if (!is_learnt && device->config.releases_by_time)
        json_number(text, "flow_ratio_percent",
                    max_u64(disk->flow.ratio, RATE_FACTOR_ONE) * 100 / RATE_FACTOR_ONE);
}

static void add_device(struct text *text, const struct report_source *source, size_t index,
                       struct report_row *scratch)
{
    uint64_t outside[DIRECTIONS];

    report_sum(source, index, CLASS_ROOT, &scratch->summary);
    json_element(text, "{");
    json_string(text, "device", report_device_name(source->region, index).text);
    add_model(text, &source->region->control, index);
    add_summary(text, &scratch->summary);
    if (source->domain_name != NULL && other_io_traffic(source->region, index, outside)) {
        json_key(text, "outside", "{");
        json_number(text, "read_bytes", outside[DIR_READ]);
        json_number(text, "write_bytes", outside[DIR_WRITE]);
        text_add(text, "}");
    }
    text_add(text, "}");
}

static void add_jobs(struct text *text, const struct domain *domain)
{
    struct report_job job = {.position = 0};

    json_key(text, "jobs", "[");
    while (report_next_job(domain, &job)) {
        json_element(text, "{");
        json_number(text, "pid", (uint64_t)job.pid);
        json_string(text, "class", catalog_class_name(domain->region, job.class_id).text);
        json_key(text, "yields", settings_has(&job.settings, CLASS_YIELD) ? "true" : "false");
        json_key(text, "limits", "{");
        for (unsigned kind = 0; kind < LIMIT_KINDS; kind++) {
            if (settings_has(&job.settings, kind))
                json_number(text, class_keys.keys[kind].name, job.settings.value[kind]);
        }
        text_add(text, "}}");
    }
    text_add(text, "]");
}

void report_json(struct text *text, const struct report_source *source, uint64_t pid)
{
    struct report_row row = {.position = 0};

    text_add(text, "{");
    json_number(text, "version", FORMAT_VERSION);
    json_number(text, "pid", pid);
    if (source->domain_name != NULL)
        json_string(text, "domain", source->domain_name);
    json_time(text, "elapsed_us", source->elapsed);
    json_key(text, "classes", "[");
    while (report_next_row(source, &row))
        add_class(text, source, &row);
    text_add(text, "]");
    json_key(text, "devices", "[");
    for (size_t index = 0; index < catalog_device_count(source->region); index++) {
        if (layout_is_home(&source->region->catalog.layout, index))
            add_device(text, source, index, &row);
    }
    text_add(text, "]");
    if (source->domain != NULL)
        add_jobs(text, source->domain);
    text_add(text, "}\n");
}
