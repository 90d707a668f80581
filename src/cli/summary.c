/* What `--summary` prints as a job ends. */
#include "cli/cli.h"
#include "cli/job.h"
#include "domain/catalog.h"
#include "inspect/host_load.h"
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
    if (chosen_format != SUMMARY_JSON)
        text_printf(text, "%s %s",
                    disk.requests != 0 ? figure_of_time(host_disk_latency(disk)).text
                                       : "no requests",
                    when);
    else if (disk.requests != 0)
        json_time(text, key, host_disk_latency(disk));
}

static void add_disks(struct text *text, const struct report_source *source)
{
    for (size_t device = 0; before.count != 0 && device < catalog_device_count(source->region);
         device++) {
        const dev_t number = catalog_device_number(source->region, device);
        const struct host_disk disk = host_disks_find(&during, number);
        struct summary done;

        report_sum(source, device, CLASS_ROOT, &done);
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
    json_key(text, "job", "{");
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
    json_key(text, "disks", "[");
    add_disks(text, source);
    text_add(text, "]}}\n");
}

static void add_text(struct text *text, const struct report_source *source,
                     const struct ledger *ledger, const struct summary *all)
{
    struct text line = TEXT_OF_SIZE(2 * NOTICE_SIZE);

    report_table(text, source);
    text_printf(text, "read %s and wrote %s in %s; its threads were held for %s.\n",
                figure_of_size(all->directions[DIR_READ].bytes).text,
                figure_of_size(all->directions[DIR_WRITE].bytes).text,
                figure_of_time(source->elapsed).text,
                figure_of_time(all->directions[DIR_READ].queue.total +
                               all->directions[DIR_WRITE].queue.total)
                    .text);
    add_disks(text, source);
    text_printf(text, "dropped from the page cache: %s.\n", figure_of_size(ledger->dropped).text);
    if (ledger->is_counted) {
        ledger_describe(source->region->ledgers, ledger, text);
        text_add(text, ".\n");
    }
    if (ledger_describe_others(ledger, &line)) {
        text_add_printable(text, line.data);
        text_add(text, ".\n");
    }
}

void summary_print(const struct membership *membership)
{
    struct region *const region = membership->domain.region;
    struct counters *const change = cli_allocate(sizeof *change);
    const struct report_source source = {
        .region = region, .counters = change, .elapsed = os_now() - at_start.time};
    struct summary all;

    host_disks_read(&during);
    host_disks_subtract(&during, &at_start);
    counters_since(change, &region->counters, counters_before);
    summary_of_all(&all, change);

    const size_t size = report_size(&source) + 16 * KIB;
    struct text text = text_over(cli_allocate(size), size);

    (chosen_format == SUMMARY_JSON ? add_json : add_text)(&text, &source, membership->ledger, &all);
    log_write(text.data, text.length);
    free(text.data);
    free(change);
}
