#include "cli/formats.h"

#include "domain/catalog.h"
#include "domain/disks.h"
#include "rules/condition.h"
#include "rules/keys.h"

#include <stdio.h>

enum {
    /* Bounds a factor of four apart, from 16 us to 17 s. */
    FIRST_BOUND = 32,
    BOUND_STEP = 16,
};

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
    METRIC_OUTSIDE,
    METRICS,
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
    {"rwsched_outside_bytes", "gauge", "Bytes that a disk moved for others than the domain."},
};

/* Adds nothing if the value is NULL. */
static void add_label(struct text *text, const char *name, const char *value)
{
    struct text printable = TEXT_OF_SIZE(4 * MAX_CLASS_NAME + 1);

    if (value == NULL)
        return;
    text_add_printable(&printable, value);
    text_printf(text, "%s%s=\"", text->data[text->length - 1] == '{' ? "" : ",", name);
    for (const char *letter = printable.data; *letter != '\0'; letter++) {
        text_add(text, *letter == '"' || *letter == '\\' ? "\\" : "");
        text_add_bytes(text, letter, 1);
    }
    text_add(text, "\"");
}

struct series {
    struct text *text;
    enum metric metric;
    const char *domain;
    const char *class_name; /* NULL for what belongs to the device */
    const char *device;     /* and for what belongs to the class */
};

/* `kind` is the operation, or which limit. It and a bucket's `bound` may be NULL. */
static void add_sample(struct series series, const char *suffix, const char *kind,
                       const char *bound, struct figure value)
{
    text_printf(series.text, "%s%s{", metrics[series.metric].name, suffix);
    add_label(series.text, "domain", series.domain);
    add_label(series.text, "class", series.class_name);
    add_label(series.text, "device", series.device);
    add_label(series.text, series.device != NULL ? "op" : "limit", kind);
    add_label(series.text, "le", bound);
    text_printf(series.text, "} %s\n", value.text);
}

static void add_number(struct series series, const char *kind, uint64_t value)
{
    add_sample(series, "", kind, NULL, figure_of_number(value));
}

static struct figure seconds(uint64_t time)
{
    struct figure figure;

    (void)snprintf(figure.text, sizeof figure.text, "%lu.%09lu", time / SECOND, time % SECOND);
    return figure;
}

static void add_histogram(struct series series, const char *kind, const struct time_summary *times)
{
    uint64_t below = 0;

    for (size_t bucket = 0; bucket < HISTOGRAM_BUCKETS; below += times->buckets[bucket++]) {
        if (bucket >= FIRST_BOUND && bucket % BOUND_STEP == 0)
            add_sample(series, "_bucket", kind, seconds(histogram_bucket_start(bucket)).text,
                       figure_of_number(below));
    }
    add_sample(series, "_bucket", kind, "+Inf", figure_of_number(below));
    add_sample(series, "_sum", kind, NULL, seconds(times->total));
    add_sample(series, "_count", kind, NULL, figure_of_number(below));
}

static void add_row(struct series series, const struct summary *summary)
{
    for (size_t dir = 0; series.metric != METRIC_LATENCY && dir < DIRECTIONS; dir++) {
        const struct direction_summary *const direction = &summary->directions[dir];
        const uint64_t counts[] = {direction->ops, direction->parts, direction->bytes};

        if (series.metric <= METRIC_BYTES)
            add_number(series, operation_names[dir], counts[series.metric]);
        else
            add_histogram(series, operation_names[dir],
                          series.metric == METRIC_QUEUE ? &direction->queue : &direction->disk);
    }
    if (series.metric == METRIC_BYTES) {
        add_number(series, "other", summary->tallies[TALLY_INDIRECT].bytes);
        add_number(series, "discard", summary->tallies[TALLY_DISCARD].bytes);
    } else if (series.metric == METRIC_OPERATIONS) {
        add_number(series, "discard", summary->tallies[TALLY_DISCARD].ops);
        add_number(series, "flush", summary->tallies[TALLY_FLUSH].ops);
    } else if (series.metric == METRIC_LATENCY && summary->targeted.count != 0) {
        add_histogram(series, NULL, &summary->targeted);
    }
}

static void add_class(struct series series, const struct io_class *io_class)
{
    if (series.metric == METRIC_SHARES)
        add_number(series, NULL, io_class->shares);
    if (series.metric == METRIC_TARGET && io_class->p99 != NO_TARGET)
        add_sample(series, "", NULL, NULL, seconds(io_class->p99));
    for (size_t kind = 0; series.metric == METRIC_LIMIT && kind < LIMIT_KINDS; kind++) {
        if (io_class->limits.config.rate[kind] != UNLIMITED)
            add_number(series, class_keys.keys[kind].name, io_class->limits.config.rate[kind]);
    }
}

void format_prometheus(struct text *text, const struct report_source *source)
{
    struct region *const region = source->region;
    const char *const domain = source->domain_name;
    struct report_row row;

    for (enum metric metric = 0; metric < METRICS; metric++) {
        text_printf(text, "# HELP %s %s\n# TYPE %s %s\n", metrics[metric].name,
                    metrics[metric].help, metrics[metric].name, metrics[metric].type);
        for (size_t id = CLASS_FOREGROUND; id < catalog_class_count(region); id++)
            add_class(
                (struct series){text, metric, domain, catalog_class_name(region, id).text, NULL},
                class_at(&region->control.scheduler, id));
        for (row.position = 0; metric < METRIC_SHARES && report_next_row(source, &row);)
            add_row(
                (struct series){text, metric, domain, row.class_name.text, row.device_name.text},
                &row.summary);
    }
    /* Theirs is the last heading. */
    for (size_t device = 0; device < catalog_device_count(region); device++) {
        uint64_t bytes[DIRECTIONS];
        const bool is_known = other_io_traffic(region, device, bytes);

        for (size_t dir = 0; is_known && dir < DIRECTIONS; dir++)
            add_number((struct series){text, METRIC_OUTSIDE, domain, NULL,
                                       report_device_name(region, device).text},
                       operation_names[dir], bytes[dir]);
    }
}
