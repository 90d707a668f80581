#include "cli/summary.h"

#include "cli/cli.h"
#include "domain/catalog.h"
#include "inspect/host_disks.h"
#include "os/clock.h"
#include "os/json.h"
#include "os/log.h"

#define WATCH_BEFORE (500 * MILLISECOND)

static enum summary_format chosen_format;
static struct counters *counters_before;
static struct host_disks at_start;
static struct host_disks before;
static struct host_disks during;

void summary_begin(const struct membership *membership, enum summary_format format)
{
    chosen_format = format;
    if (membership->ledger->terms.yield.is_own && host_disks_read(&at_start)) {
        os_sleep(WATCH_BEFORE);
        host_disks_read(&before);
        host_disks_subtract(&before, &at_start);
    }
    host_disks_read(&at_start);
    counters_before = cli_allocate(sizeof *counters_before);
    counters_copy(counters_before, &membership->domain.region->counters);
}

static void add_latency(struct text *text, const char *key, const char *when, struct host_disk disk)
{
    if (chosen_format == SUMMARY_JSON) {
        if (disk.requests != 0)
            json_time(text, key, host_disk_latency(disk));
        return;
    }
    if (disk.requests != 0)
        text_add_time(text, host_disk_latency(disk));
    text_printf(text, "%s %s", disk.requests != 0 ? "" : "no requests", when);
}

static void add_disks(struct text *text, const struct report_source *source)
{
    for (size_t device = 0; before.count != 0 && device < catalog_device_count(source->region);
         device++) {
        const dev_t number = catalog_device_number(source->region, device);
        const struct host_disk disk = host_disks_find(&during, number);
        struct summary done = {0};

        for (size_t id = 0; id < catalog_class_count(source->region); id++)
            summary_add(&done, counters_find(source->counters, device, id));
        if (summary_is_empty(&done) || disk.name[0] == '\0')
            continue;
        if (chosen_format == SUMMARY_JSON) {
            json_element(text, "{");
            json_string(text, "name", disk.name);
        } else {
            text_printf(text, "mean latency on %s, for all programs: ", disk.name);
        }
        add_latency(text, "latency_before_us", "before the job, ",
                    host_disks_find(&before, number));
        add_latency(text, "latency_during_us", "during it.\n", disk);
        text_add(text, chosen_format == SUMMARY_JSON ? "}" : "");
    }
}

static void add_json(struct text *text, const struct report_source *source,
                     const struct ledger *ledger, const struct summary *all)
{
    char buffer[2 * NOTICE_SIZE];
    struct text line = text_over(buffer, sizeof buffer);

    report_json(text, source, (uint64_t)ledger->command);
    text->length -= strlen("}\n");
    json_key(text, "job");
    text_add(text, "{");
    json_number(text, "read_bytes", all->directions[DIR_READ].bytes);
    json_number(text, "write_bytes", all->directions[DIR_WRITE].bytes);
    json_time(text, "held_us",
              all->directions[DIR_READ].queue.total + all->directions[DIR_WRITE].queue.total);
    json_number(text, "dropped_bytes", ledger->dropped);
    if (ledger->is_counted) {
        json_number(text, "unscheduled_read_bytes",
                    ledger_escaped(source->region->ledgers, ledger, DIR_READ));
        json_number(text, "unscheduled_write_bytes",
                    ledger_escaped(source->region->ledgers, ledger, DIR_WRITE));
    }
    if (ledger->is_counted && ledger_describe(source->region->ledgers, ledger, &line))
        json_string(text, "warning", buffer);
    line = text_over(buffer, sizeof buffer);
    if (ledger_describe_others(ledger, &line))
        json_string(text, "elsewhere", buffer);
    json_key(text, "disks");
    text_add(text, "[");
    add_disks(text, source);
    text_add(text, "]}}\n");
}

static void add_text(struct text *text, const struct report_source *source,
                     const struct ledger *ledger, const struct summary *all)
{
    char buffer[2 * NOTICE_SIZE];
    struct text line = text_over(buffer, sizeof buffer);

    report_table(text, source);
    text_add(text, "read ");
    text_add_size(text, all->directions[DIR_READ].bytes);
    text_add(text, " and wrote ");
    text_add_size(text, all->directions[DIR_WRITE].bytes);
    text_add(text, " in ");
    text_add_time(text, source->elapsed);
    text_add(text, "; its threads were held for ");
    text_add_time(text,
                  all->directions[DIR_READ].queue.total + all->directions[DIR_WRITE].queue.total);
    text_add(text, ".\n");
    add_disks(text, source);
    text_add(text, "dropped from the page cache: ");
    text_add_size(text, ledger->dropped);
    text_add(text, ".\n");
    if (ledger->is_counted) {
        ledger_describe(source->region->ledgers, ledger, text);
        text_add(text, ".\n");
    }
    if (ledger_describe_others(ledger, &line)) {
        text_add_printable(text, buffer);
        text_add(text, ".\n");
    }
}

void summary_print(const struct membership *membership)
{
    struct region *const region = membership->domain.region;
    struct counters *const change = cli_allocate(sizeof *change);
    const struct report_source source = {
        .region = region, .counters = change, .elapsed = os_now() - at_start.time};
    struct summary all = {0};

    host_disks_read(&during);
    host_disks_subtract(&during, &at_start);
    counters_since(change, &region->counters, counters_before);
    for (size_t i = 0; i < min_u64(change->pairs_used, MAX_COUNTED_PAIRS); i++)
        summary_add(&all, &change->pairs[i]);

    const size_t size = report_size(&source) + 16 * KIB;
    struct text text = text_over(cli_allocate(size), size);

    (chosen_format == SUMMARY_JSON ? add_json : add_text)(&text, &source, membership->ledger, &all);
    log_write(text.data, text.length);
    free(text.data);
    free(change);
}
