#include "cli/formats.h"

#include "domain/catalog.h"

enum row {
    READ,
    WRITE,
    SYNC,
    ASYNC,
    DISCARD,
    TOTAL,
    ROWS,
};

/* Returns false if there is nothing to show. */
static bool sum_device(const struct report_source *source, size_t device, uint16_t ancestor,
                       struct total rows[ROWS])
{
    struct summary summary;

    report_sum(source, device, ancestor, &summary);

    const struct direction_summary *const reads = &summary.directions[DIR_READ];
    const struct direction_summary *const writes = &summary.directions[DIR_WRITE];

    /* The kernel counts a flush as a write. */
    rows[WRITE] = (struct total){writes->ops + summary.tallies[TALLY_FLUSH].ops, writes->bytes};
    rows[READ] = (struct total){reads->ops, reads->bytes};
    rows[SYNC] = summary_synchronous(&summary);
    rows[ASYNC] = summary.tallies[TALLY_ASYNC];
    rows[DISCARD] = summary.tallies[TALLY_DISCARD];
    rows[TOTAL] = (struct total){rows[READ].ops + rows[WRITE].ops + rows[DISCARD].ops,
                                 rows[READ].bytes + rows[WRITE].bytes + rows[DISCARD].bytes};
    return layout_is_home(&source->region->catalog.layout, device) && !summary_is_empty(&summary);
}

void format_io_stat(struct text *text, const struct report_source *source, uint16_t class_id)
{
    struct total rows[ROWS];

    for (size_t device = 0; device < catalog_device_count(source->region); device++) {
        if (sum_device(source, device, class_id, rows))
            text_printf(text, "%s rbytes=%lu wbytes=%lu rios=%lu wios=%lu dbytes=%lu dios=%lu\n",
                        report_device_name(source->region, device).text, rows[READ].bytes,
                        rows[WRITE].bytes, rows[READ].ops, rows[WRITE].ops, rows[DISCARD].bytes,
                        rows[DISCARD].ops);
    }
}

static void add_blkio_file(struct text *text, const struct report_source *source, uint16_t class_id,
                           bool counts_bytes)
{
    static const char *const names[] = {"Read", "Write", "Sync", "Async", "Discard", "Total"};
    struct total rows[ROWS];
    uint64_t grand_total = 0;

    text_add(text, counts_bytes ? "# blkio.throttle.io_service_bytes\n"
                                : "# blkio.throttle.io_serviced\n");
    for (size_t device = 0; device < catalog_device_count(source->region); device++) {
        if (!sum_device(source, device, class_id, rows))
            continue;
        for (size_t i = 0; i < ROWS; i++)
            text_printf(text, "%s %s %lu\n", report_device_name(source->region, device).text,
                        names[i], counts_bytes ? rows[i].bytes : rows[i].ops);
        grand_total += counts_bytes ? rows[TOTAL].bytes : rows[TOTAL].ops;
    }
    text_printf(text, "Total %lu\n", grand_total);
}

void format_blkio(struct text *text, const struct report_source *source, uint16_t class_id)
{
    add_blkio_file(text, source, class_id, true);
    add_blkio_file(text, source, class_id, false);
}
