#include "domain/catalog.h"
#include "domain/other_io.h"
#include "os/system.h"
#include "report/report.h"
#include "rules/keys.h"

enum {
    FORMAT_VERSION = 1,
};

static void add_string(struct text *text, const char *string)
{
    text_add(text, "\"");
    while (*string != '\0') {
        const unsigned char byte = (unsigned char)*string;
        const size_t length = utf8_length(string);

        /* A byte that is not UTF-8 is taken as Latin-1, which keeps different names different. */
        if (length == 0 || byte < 0x20 || byte == 0x7f || byte == '"' || byte == '\\')
            text_printf(text, "\\u%04x", byte);
        else
            text_add_bytes(text, string, length);
        string += max_u64(length, 1);
    }
    text_add(text, "\"");
}

static void add_key(struct text *text, const char *key)
{
    const char previous = text->data[text->length - 1];

    text_add(text, previous == '{' ? "\"" : ", \"");
    text_add(text, key);
    text_add(text, "\": ");
}

static void add_number(struct text *text, const char *key, uint64_t number)
{
    add_key(text, key);
    text_add_number(text, number);
}

static void add_microseconds(struct text *text, uint64_t time)
{
    text_add_number(text, time / MICROSECOND);
    if (time % MICROSECOND != 0)
        text_printf(text, ".%03u", (unsigned)(time % MICROSECOND));
}

static void add_time(struct text *text, const char *key, uint64_t time)
{
    add_key(text, key);
    add_microseconds(text, time);
}

static void start_element(struct text *text, const char *opening)
{
    text_add(text, text->data[text->length - 1] == '[' ? "" : ", ");
    text_add(text, opening);
}

static void add_times(struct text *text, const char *key, const struct time_summary *times)
{
    add_key(text, key);
    text_add(text, "{");
    add_time(text, "p50", summary_percentile(times, 50));
    add_time(text, "p99", summary_percentile(times, 99));
    add_time(text, "max", times->longest);
    add_time(text, "total", times->total);
    add_key(text, "histogram");
    text_add(text, "[");
    for (size_t i = 0; i < HISTOGRAM_BUCKETS; i++) {
        if (times->buckets[i] == 0)
            continue;
        start_element(text, "[");
        add_microseconds(text, histogram_bucket_start(i));
        text_add(text, ", ");
        text_add_number(text, times->buckets[i]);
        text_add(text, "]");
    }
    text_add(text, "]}");
}

static void add_total(struct text *text, const char *key, struct total total)
{
    add_key(text, key);
    text_add(text, "{");
    add_number(text, "ops", total.ops);
    add_number(text, "bytes", total.bytes);
    text_add(text, "}");
}

static void add_summary(struct text *text, const struct summary *summary)
{
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        const struct direction_summary *const direction = &summary->directions[dir];

        add_key(text, dir == DIR_READ ? "read" : "write");
        text_add(text, "{");
        add_number(text, "ops", direction->ops);
        add_number(text, "parts", direction->parts);
        add_number(text, "bytes", direction->bytes);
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

    start_element(text, "{");
    add_key(text, "name");
    add_string(text, row->class_name);
    add_key(text, "device");
    add_string(text, row->device_name);
    add_number(text, "shares", io_class->shares);
    add_key(text, "limits");
    text_add(text, "{");
    for (size_t kind = 0; kind < LIMIT_KINDS; kind++) {
        if (io_class->limits.config.rate[kind] != UNLIMITED)
            add_number(text, class_keys.keys[kind].name, io_class->limits.config.rate[kind]);
    }
    text_add(text, "}");
    if (report_target(source->region, row->class_id) != NO_TARGET) {
        add_time(text, "p99_target_us", report_target(source->region, row->class_id));
        add_times(text, "latency_us", &row->summary.targeted);
    }
    add_summary(text, &row->summary);
    text_add(text, "}");
}

static void add_model(struct text *text, struct control *control, size_t index)
{
    const struct device *const device = device_at(&control->scheduler, index);
    const struct disk_control *const disk = &control->disks[index % MAX_DEVICES];
    const bool is_learnt = !device_config_has_model(&device->config);
    const struct disk_model model = is_learnt ? price_model(&device->price) : device->config.model;

    if (is_learnt && disk->estimator.usual_cost == 0)
        return;
    add_key(text, is_learnt ? "learnt_model" : "model");
    text_add(text, "{");
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        add_number(text, device_keys.keys[DEVICE_READ_IOPS + dir].name, model.iops[dir]);
        add_number(text, device_keys.keys[DEVICE_READ_BANDWIDTH + dir].name, model.bandwidth[dir]);
    }
    text_add(text, "}");
    add_time(text, "window_us", device->bucket.window / TOKENS_PER_NS);
    if (!is_learnt && device->config.releases_by_time)
        add_number(text, "flow_ratio_percent",
                   max_u64(disk->flow.ratio, FLOW_RATIO_ONE) * 100 / FLOW_RATIO_ONE);
}

static void add_device(struct text *text, const struct report_source *source, size_t index,
                       struct report_row *scratch)
{
    uint64_t outside[DIRECTIONS];

    scratch->summary = (struct summary){0};
    for (size_t id = 0; id < catalog_class_count(source->region); id++)
        summary_add(&scratch->summary, counters_find(source->counters, index, id));
    report_device_name(source->region, index, scratch->device_name, sizeof scratch->device_name);
    start_element(text, "{");
    add_key(text, "device");
    add_string(text, scratch->device_name);
    add_model(text, &source->region->control, index);
    add_summary(text, &scratch->summary);
    if (source->domain_name != NULL && other_io_traffic(source->region, index, outside)) {
        add_key(text, "outside");
        text_add(text, "{");
        add_number(text, "read_bytes", outside[DIR_READ]);
        add_number(text, "write_bytes", outside[DIR_WRITE]);
        text_add(text, "}");
    }
    text_add(text, "}");
}

static void add_jobs(struct text *text, const struct domain *domain)
{
    struct report_job job = {.position = 0};

    add_key(text, "jobs");
    text_add(text, "[");
    while (report_next_job(domain, &job)) {
        start_element(text, "{");
        add_number(text, "pid", (uint64_t)job.pid);
        add_key(text, "class");
        add_string(text, job.class_name);
        add_key(text, "yields");
        text_add(text, settings_has(&job.settings, CLASS_YIELD) ? "true" : "false");
        add_key(text, "limits");
        text_add(text, "{");
        for (unsigned kind = 0; kind < LIMIT_KINDS; kind++) {
            if (settings_has(&job.settings, kind))
                add_number(text, class_keys.keys[kind].name, job.settings.value[kind]);
        }
        text_add(text, "}}");
    }
    text_add(text, "]");
}

void report_json(struct text *text, const struct report_source *source, uint64_t pid)
{
    struct report_row row = {.position = 0};

    text_add(text, "{");
    add_number(text, "version", FORMAT_VERSION);
    add_number(text, "pid", pid);
    if (source->domain_name != NULL) {
        add_key(text, "domain");
        add_string(text, source->domain_name);
    }
    add_time(text, "elapsed_us", source->elapsed);
    add_key(text, "classes");
    text_add(text, "[");
    while (report_next_row(source, &row))
        add_class(text, source, &row);
    text_add(text, "]");
    add_key(text, "devices");
    text_add(text, "[");
    for (size_t index = 0; index < catalog_device_count(source->region); index++) {
        if (layout_is_home(&source->region->catalog.layout, index))
            add_device(text, source, index, &row);
    }
    text_add(text, "]");
    if (source->domain != NULL)
        add_jobs(text, source->domain);
    text_add(text, "}\n");
}
