#include "cli/formats.h"

#include "domain/catalog.h"

#include <inttypes.h>

struct device_totals {
    struct figure name;
    struct total read;
    struct total write;
    struct total sync;
    struct total async;
    struct total discard;
};

/* Returns false if there is nothing to show. */
static bool sum_device(const struct report_source *source, size_t device, uint16_t ancestor,
                       struct device_totals *totals)
{
    struct summary summary;

    report_sum(source, device, ancestor, &summary);

    const struct direction_summary *const reads = &summary.directions[DIR_READ];
    const struct direction_summary *const writes = &summary.directions[DIR_WRITE];

    /* The kernel counts a flush as a write. */
    *totals = (struct device_totals){
        .name = report_device_name(source->region, device),
        .read = {reads->ops, reads->bytes},
        .write = {writes->ops + summary.tallies[TALLY_FLUSH].ops, writes->bytes},
        .sync = summary_synchronous(&summary),
        .async = summary.tallies[TALLY_ASYNC],
        .discard = summary.tallies[TALLY_DISCARD],
    };
    return layout_is_home(&source->region->catalog.layout, device) && !summary_is_empty(&summary);
}

void format_io_stat(struct text *text, const struct report_source *source, uint16_t class_id)
{
    struct device_totals totals;

    for (size_t device = 0; device < catalog_device_count(source->region); device++) {
        if (sum_device(source, device, class_id, &totals))
            text_printf(text,
                        "%s rbytes=%" PRIu64 " wbytes=%" PRIu64 " rios=%" PRIu64 " wios=%" PRIu64
                        " dbytes=%" PRIu64 " dios=%" PRIu64 "\n",
                        totals.name.text, totals.read.bytes, totals.write.bytes, totals.read.ops,
                        totals.write.ops, totals.discard.bytes, totals.discard.ops);
    }
}

static void add_blkio_file(struct text *text, const struct report_source *source, uint16_t class_id,
                           bool counts_bytes)
{
    static const char *const names[] = {"Read", "Write", "Sync", "Async", "Discard", "Total"};
    struct device_totals totals;
    uint64_t grand_total = 0;

    text_add(text, counts_bytes ? "# blkio.throttle.io_service_bytes\n"
                                : "# blkio.throttle.io_serviced\n");
    for (size_t device = 0; device < catalog_device_count(source->region); device++) {
        if (!sum_device(source, device, class_id, &totals))
            continue;

        const struct total all = {totals.read.ops + totals.write.ops + totals.discard.ops,
                                  totals.read.bytes + totals.write.bytes + totals.discard.bytes};
        const struct total rows[] = {totals.read,  totals.write,   totals.sync,
                                     totals.async, totals.discard, all};

        for (size_t i = 0; i < ARRAY_LENGTH(rows); i++)
            text_printf(text, "%s %s %" PRIu64 "\n", totals.name.text, names[i],
                        counts_bytes ? rows[i].bytes : rows[i].ops);
        grand_total += counts_bytes ? all.bytes : all.ops;
    }
    text_printf(text, "Total %" PRIu64 "\n", grand_total);
}

void format_blkio(struct text *text, const struct report_source *source, uint16_t class_id)
{
    add_blkio_file(text, source, class_id, true);
    add_blkio_file(text, source, class_id, false);
}
