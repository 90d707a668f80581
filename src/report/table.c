#include "report/report.h"

enum {
    COLUMNS = 7,
};

static const char *const headings[COLUMNS] = {
    "calls", "bytes", "rate", "held avg", "held p99", "disk avg", "disk p99",
};
static const int widths[COLUMNS] = {9, 9, 11, 9, 9, 9, 9};

/* Writes a name for a terminal, and returns how many characters that took. */
static size_t make_printable(const char *name, char *buffer, size_t size)
{
    struct text text = text_over(buffer, size);
    size_t characters = 0;

    text_add_printable(&text, name);
    for (size_t i = 0; i < text.length; i++)
        characters += (buffer[i] & 0xc0) != 0x80;
    return characters;
}

static void add_labels(struct text *text, const char *name, size_t name_width, const char *device,
                       const char *operation)
{
    char printable[4 * MAX_CLASS_NAME + 1];
    const size_t characters = make_printable(name, printable, sizeof printable);

    text_printf(text, "%s%*s %-7s %-7s", printable, (int)subtract_or_zero(name_width, characters),
                "", device, operation);
}

/* `times` is NULL for what is not timed. */
static void add_line(struct text *text, const struct report_source *source,
                     const struct report_row *row, size_t name_width, const char *operation,
                     struct total total, const struct direction_summary *times)
{
    if (total.ops == 0)
        return;

    struct figure cells[COLUMNS] = {figure_of_number(total.ops), figure_of_size(total.bytes)};

    TEXT_JOIN(cells[2].text,
              figure_of_size(scale(total.bytes, SECOND, max_u64(source->elapsed, 1))).text, "/s");
    if (times != NULL) {
        cells[3] = figure_of_time(times->queue.total / total.ops);
        cells[4] = figure_of_time(summary_percentile(&times->queue, 99));
        cells[5] = figure_of_time(times->disk.total / total.ops);
        cells[6] = figure_of_time(summary_percentile(&times->disk, 99));
    }
    add_labels(text, row->class_name.text, name_width, row->device_name.text, operation);
    for (size_t i = 0; i < COLUMNS; i++)
        text_printf(text, " %*s", widths[i], cells[i].text[0] != '\0' ? cells[i].text : "-");
    text_add(text, "\n");
}

static void add_target(struct text *text, const struct report_source *source,
                       const struct report_row *row)
{
    const uint64_t target = report_target(source->region, row->class_id);

    if (target == NO_TARGET || row->summary.targeted.count == 0)
        return;
    text_add_printable(text, row->class_name.text);
    text_printf(text, " on %s has a p99 of %s, and a target of %s.\n", row->device_name.text,
                figure_of_time(summary_percentile(&row->summary.targeted, 99)).text,
                figure_of_time(target).text);
}

void report_table(struct text *text, const struct report_source *source)
{
    char printable[4 * MAX_CLASS_NAME + 1];
    struct report_row row = {.position = 0};
    size_t name_width = 0;

    while (report_next_row(source, &row))
        name_width = max_u64(max_u64(name_width, strlen("class")),
                             make_printable(row.class_name.text, printable, sizeof printable));
    if (name_width == 0) {
        text_add(text, "rwsched: no I/O on files or disks was seen\n");
        return;
    }
    add_labels(text, "class", name_width, "device", "op");
    for (size_t i = 0; i < COLUMNS; i++)
        text_printf(text, " %*s", widths[i], headings[i]);
    text_add(text, "\n");

    for (row.position = 0; report_next_row(source, &row);) {
        for (size_t dir = 0; dir < DIRECTIONS; dir++) {
            const struct direction_summary *const direction = &row.summary.directions[dir];

            add_line(text, source, &row, name_width, dir == DIR_READ ? "read" : "write",
                     (struct total){direction->ops, direction->bytes}, direction);
        }
        add_line(text, source, &row, name_width, "flush", row.summary.tallies[TALLY_FLUSH], NULL);
        add_line(text, source, &row, name_width, "discard", row.summary.tallies[TALLY_DISCARD],
                 NULL);
        add_line(text, source, &row, name_width, "other", row.summary.tallies[TALLY_INDIRECT],
                 NULL);
    }
    text_printf(text,
                "held: a call's wait for its turn. disk: its time in the kernel. rate: over %s.\n",
                figure_of_time(source->elapsed).text);
    for (row.position = 0; report_next_row(source, &row);)
        add_target(text, source, &row);
}
