#include "cli/formats.h"

#include "domain/catalog.h"
#include "domain/disks.h"
#include "rules/keys.h"

#include <inttypes.h>

enum metric {
    METRIC_OPERATIONS,
    METRIC_PARTS,
    METRIC_BYTES,
    METRIC_QUEUE,
    METRIC_DISK,
    METRIC_LATENCY,
    METRIC_SHARES,
    METRIC_LIMIT,
    METRIC_TARGET,
    METRICS,
};

enum {
    /* Bounds a factor of four apart, from 16 us to 17 s. */
    FIRST_BOUND = 32,
    BOUND_STEP = 16,
};

static const struct {
    const char *name;
    const char *type;
    const char *help;
} metrics[METRICS] = {
    {"rwsched_operations_total", "counter", "Calls that the programs made."},
    {"rwsched_parts_total", "counter", "Requests sent to the kernel, after splitting."},
    {"rwsched_bytes_total", "counter", "Bytes transferred or discarded."},
    {"rwsched_queue_seconds", "histogram", "Time that a call was held."},
    {"rwsched_disk_seconds", "histogram", "Time that a call spent in the kernel."},
    {"rwsched_latency_seconds", "histogram", "Whole time of a call that counts for a p99 target."},
    {"rwsched_class_shares", "gauge", "The weight of a class among its siblings."},
    {"rwsched_class_limit", "gauge", "A hard limit, in bytes or operations a second."},
    {"rwsched_class_p99_target_seconds", "gauge", "The p99 that a class asks for."},
};

static void add_label(struct text *text, const char *name, const char *value)
{
    char buffer[4 * MAX_CLASS_NAME + 1];
    struct text printable = text_over(buffer, sizeof buffer);

    text_add_printable(&printable, value);
    text_printf(text, "%s%s=\"", text->data[text->length - 1] == '{' ? "" : ",", name);
    for (const char *letter = buffer; *letter != '\0'; letter++) {
        text_add(text, *letter == '"' || *letter == '\\' ? "\\" : "");
        text_add_bytes(text, letter, 1);
    }
    text_add(text, "\"");
}

struct series {
    enum metric metric;
    const char *domain;
    const char *class_name;
    const char *device; /* NULL for what belongs to the class */
    const char *kind;   /* the operation, or which limit */
};

/* Leaves the labels open. */
static void start_sample(struct text *text, const struct series *series, const char *suffix)
{
    text_printf(text, "%s%s{", metrics[series->metric].name, suffix);
    add_label(text, "domain", series->domain);
    add_label(text, "class", series->class_name);
    if (series->device != NULL)
        add_label(text, "device", series->device);
    if (series->kind != NULL)
        add_label(text, series->device != NULL ? "op" : "limit", series->kind);
}

static void add_sample(struct text *text, const struct series *series, const char *suffix,
                       uint64_t value)
{
    start_sample(text, series, suffix);
    text_printf(text, "} %" PRIu64 "\n", value);
}

static void add_seconds(struct text *text, uint64_t time)
{
    text_printf(text, "%" PRIu64 ".%09" PRIu64, time / SECOND, time % SECOND);
}

static void add_histogram(struct text *text, const struct series *series,
                          const struct time_summary *times)
{
    uint64_t below = 0;

    for (size_t bucket = 0; bucket < HISTOGRAM_BUCKETS; below += times->buckets[bucket++]) {
        if (bucket < FIRST_BOUND || bucket % BOUND_STEP != 0)
            continue;
        start_sample(text, series, "_bucket");
        text_add(text, ",le=\"");
        add_seconds(text, histogram_bucket_start(bucket));
        text_printf(text, "\"} %" PRIu64 "\n", below);
    }
    start_sample(text, series, "_bucket");
    text_printf(text, ",le=\"+Inf\"} %" PRIu64 "\n", below);
    start_sample(text, series, "_sum");
    text_add(text, "} ");
    add_seconds(text, times->total);
    text_add(text, "\n");
    add_sample(text, series, "_count", below);
}

static void add_row(struct text *text, struct series series, const struct summary *summary)
{
    if (series.metric == METRIC_LATENCY) {
        if (summary->targeted.count != 0)
            add_histogram(text, &series, &summary->targeted);
        return;
    }
    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        const struct direction_summary *const direction = &summary->directions[dir];
        const uint64_t counts[] = {direction->ops, direction->parts, direction->bytes};

        series.kind = dir == DIR_READ ? "read" : "write";
        if (series.metric <= METRIC_BYTES)
            add_sample(text, &series, "", counts[series.metric]);
        else
            add_histogram(text, &series,
                          series.metric == METRIC_QUEUE ? &direction->queue : &direction->disk);
    }
    series.kind = "other";
    if (series.metric == METRIC_BYTES)
        add_sample(text, &series, "", summary->tallies[TALLY_INDIRECT].bytes);
    series.kind = "discard";
    if (series.metric == METRIC_BYTES)
        add_sample(text, &series, "", summary->tallies[TALLY_DISCARD].bytes);
    if (series.metric == METRIC_OPERATIONS) {
        add_sample(text, &series, "", summary->tallies[TALLY_DISCARD].ops);
        series.kind = "flush";
        add_sample(text, &series, "", summary->tallies[TALLY_FLUSH].ops);
    }
}

static void add_class(struct text *text, struct series series, const struct io_class *io_class)
{
    if (series.metric == METRIC_SHARES)
        add_sample(text, &series, "", io_class->shares);
    if (series.metric == METRIC_TARGET && io_class->p99 != NO_TARGET) {
        start_sample(text, &series, "");
        text_add(text, "} ");
        add_seconds(text, io_class->p99);
        text_add(text, "\n");
    }
    for (size_t kind = 0; series.metric == METRIC_LIMIT && kind < LIMIT_KINDS; kind++) {
        series.kind = class_keys.keys[kind].name;
        if (io_class->limits.config.rate[kind] != UNLIMITED)
            add_sample(text, &series, "", io_class->limits.config.rate[kind]);
    }
}

static void add_outsiders(struct text *text, const struct report_source *source)
{
    static const char name[] = "rwsched_outside_bytes";

    text_printf(text,
                "# HELP %s Bytes that a disk moved for others than the domain.\n# TYPE %s gauge\n",
                name, name);
    for (size_t device = 0; device < catalog_device_count(source->region); device++) {
        uint64_t bytes[DIRECTIONS];
        const bool is_known = other_io_traffic(source->region, device, bytes);

        for (size_t dir = 0; is_known && dir < DIRECTIONS; dir++) {
            text_printf(text, "%s{", name);
            add_label(text, "domain", source->domain_name);
            add_label(text, "device", report_device_name(source->region, device).text);
            add_label(text, "op", dir == DIR_READ ? "read" : "write");
            text_printf(text, "} %" PRIu64 "\n", bytes[dir]);
        }
    }
}

void format_prometheus(struct text *text, const struct report_source *source)
{
    struct report_row row;

    for (enum metric metric = 0; metric < METRICS; metric++) {
        struct series series = {metric, source->domain_name, row.class_name, NULL, NULL};

        text_printf(text, "# HELP %s %s\n# TYPE %s %s\n", metrics[metric].name,
                    metrics[metric].help, metrics[metric].name, metrics[metric].type);
        for (size_t id = CLASS_FOREGROUND;
             metric >= METRIC_SHARES && id < catalog_class_count(source->region); id++) {
            catalog_class_name(source->region, id, row.class_name);
            add_class(text, series, class_at(&source->region->control.scheduler, id));
        }
        series.device = row.device_name.text;
        for (row.position = 0; metric < METRIC_SHARES && report_next_row(source, &row);)
            add_row(text, series, &row.summary);
    }
    add_outsiders(text, source);
}
