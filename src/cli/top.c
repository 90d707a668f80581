#include "cli/cli.h"

#include "cli/host_view.h"
#include "domain/catalog.h"
#include "domain/disks.h"
#include "os/clock.h"
#include "os/system.h"
#include "rules/load.h"

#include <curses.h>
#include <locale.h>
#include <unistd.h>
#include <wchar.h>

#define INTERVAL SECOND

/* In order of importance: a narrow window drops them from the end. */
enum column {
    COLUMN_READ,
    COLUMN_WRITE,
    COLUMN_HELD,
    COLUMN_DISK,
    COLUMN_IOPS,
    COLUMN_WAITING,
    COLUMN_DEVICE,
    COLUMN_SETTINGS,
    COLUMN_COUNT,
};

enum {
    SETTINGS_SIZE = 160,
    NARROWEST_NAME = 10,
    HEADER_LINES = 2,
};

static const struct {
    const char *heading;
    int width; /* negative for text that starts at the left and may run on */
} layout[COLUMN_COUNT] = {
    {"read/s", 9},  {"write/s", 9}, {"held p99", 9}, {"disk p99", 9},
    {"calls/s", 8}, {"waiting", 7}, {"device", 7},   {"settings", -12},
};

#define OUTSIDE_NAME "(outside)"

struct outside_sample {
    bool is_known;
    uint64_t latest[DIRECTIONS];
    uint64_t change[DIRECTIONS];
};

struct view {
    const char *name; /* NULL for the host */
    struct host_load host;
    struct domain domain;
    struct counters *before;
    struct counters *latest;
    struct counters *change;
    struct outside_sample outsiders[MAX_DEVICES];
    uint64_t sampled_at;
    uint64_t elapsed;
    size_t first_row;
    bool has_others;
};

static void sample_outsiders(struct outside_sample *outsiders, struct region *region, size_t device)
{
    const bool was_known = outsiders->is_known;
    uint64_t bytes[DIRECTIONS];

    outsiders->is_known =
        device < catalog_device_count(region) && other_io_traffic(region, device, bytes);
    for (size_t dir = 0; outsiders->is_known && dir < DIRECTIONS; dir++) {
        /* The figure falls while members' writes are still in the page cache. */
        outsiders->change[dir] =
            was_known ? subtract_or_zero(bytes[dir], outsiders->latest[dir]) : 0;
        outsiders->latest[dir] =
            was_known ? max_u64(bytes[dir], outsiders->latest[dir]) : bytes[dir];
    }
}

static void sample(struct view *view)
{
    const uint64_t now = os_now();

    if (view->name == NULL) {
        host_load_sample(&view->host);
        view->sampled_at = now;
        return;
    }
    counters_copy(view->before, view->latest);
    counters_copy(view->latest, &view->domain.region->counters);
    counters_since(view->change, view->latest, view->before);
    for (size_t device = 0; device < MAX_DEVICES; device++)
        sample_outsiders(&view->outsiders[device], view->domain.region, device);
    view->elapsed = max_u64(now - view->sampled_at, 1);
    view->sampled_at = now;
}

static void start_sampling(struct view *view)
{
    if (view->name != NULL)
        counters_copy(view->latest, &view->domain.region->counters);
    view->first_row = 0;
    memset(view->outsiders, 0, sizeof view->outsiders);
    sample(view);
}

/* Draws at most `width` cells, and never wraps. Returns how many the text needs. */
static int draw_text(int line, int column, int width, const char *string)
{
    char buffer[4 * PATH_MAX];
    struct text printable = text_over(buffer, sizeof buffer);
    mbstate_t state = {0};
    int used = 0;

    text_add_printable(&printable, string);
    for (size_t at = 0; at < printable.length;) {
        wchar_t character;
        const size_t length = mbrtowc(&character, buffer + at, printable.length - at, &state);
        const bool is_drawable = length > 0 && length <= MB_LEN_MAX && wcwidth(character) >= 0;
        const int cells = is_drawable ? wcwidth(character) : 1;

        if (used + cells <= width && column + used + cells <= COLS)
            mvaddnstr(line, column + used, is_drawable ? buffer + at : "?",
                      is_drawable ? (int)length : 1);
        used += cells;
        at += is_drawable ? length : 1;
    }
    return used;
}

static void draw_line(int line, int name_width, const char *name,
                      const struct figure figures[COLUMN_SETTINGS], const char *settings)
{
    int column = name_width;

    draw_text(line, 0, name_width, name);
    for (size_t i = 0; i < COLUMN_COUNT && column + 1 + abs(layout[i].width) <= COLS; i++) {
        const char *const cell = i != COLUMN_SETTINGS ? figures[i].text : settings;
        const int length = (int)strlen(cell);
        const int indent = layout[i].width < 0
                               ? 1
                               : (int)subtract_or_zero((uint64_t)layout[i].width, (uint64_t)length);

        draw_text(line, column + 1 + indent, COLS, cell);
        column += 1 + abs(layout[i].width);
    }
}

static uint64_t count_waiting(struct region *region, const struct report_row *row)
{
    struct scheduler *const scheduler = &region->control.scheduler;
    uint64_t count = 0;

    for (size_t slot = 1; slot < request_span(scheduler); slot++) {
        const struct request *const request = request_at(scheduler, slot);

        const struct device_entry *const lane =
            &region->catalog.layout.devices[request->demand.device % MAX_DEVICES];

        count += request_phase(request->state) == REQUEST_WAITING &&
                 class_of_node(scheduler, request->demand.class_id) == row->class_id &&
                 (lane->role == ROLE_LANE ? lane->home : request->demand.device) == row->device;
    }
    return count;
}

static uint64_t per_second(const struct view *view, uint64_t count)
{
    return scale(count, SECOND, view->elapsed);
}

static void draw_row(const struct view *view, int line, int name_width,
                     const struct report_row *row)
{
    struct summary summary = {0};
    const struct direction_summary *const reads = &summary.directions[DIR_READ];
    const struct direction_summary *const writes = &summary.directions[DIR_WRITE];
    char buffer[SETTINGS_SIZE];
    struct text settings = text_over(buffer, sizeof buffer);

    summary_add(&summary, counters_find(view->change, row->device, row->class_id));

    const struct figure figures[COLUMN_SETTINGS] = {
        [COLUMN_READ] = figure_of_size(per_second(view, reads->bytes)),
        [COLUMN_WRITE] = figure_of_size(per_second(view, writes->bytes)),
        [COLUMN_HELD] = figure_of_time(
            max_u64(summary_percentile(&reads->queue, 99), summary_percentile(&writes->queue, 99))),
        [COLUMN_DISK] = figure_of_time(
            max_u64(summary_percentile(&reads->disk, 99), summary_percentile(&writes->disk, 99))),
        [COLUMN_IOPS] = figure_of_number(per_second(view, reads->ops + writes->ops)),
        [COLUMN_WAITING] = figure_of_number(count_waiting(view->domain.region, row)),
        [COLUMN_DEVICE] = row->device_name,
    };

    if (summary.targeted.count != 0)
        text_printf(&settings, "p99 %s of %s; ",
                    figure_of_time(summary_percentile(&summary.targeted, 99)).text,
                    figure_of_time(report_target(view->domain.region, row->class_id)).text);
    cli_describe_class(&settings, view->domain.region, row->class_id);
    for (struct report_job job = {.position = 0}; report_next_job(&view->domain, &job);) {
        if (job.class_id != row->class_id)
            continue;
        text_add(&settings, "; job");
        keys_format(&settings, &class_keys, &job.settings);
    }
    draw_line(line, name_width, row->class_name, figures, buffer);
}

static void draw_outsiders(const struct view *view, int line, int name_width, size_t device)
{
    const struct figure figures[COLUMN_SETTINGS] = {
        [COLUMN_READ] = figure_of_size(per_second(view, view->outsiders[device].change[DIR_READ])),
        [COLUMN_WRITE] =
            figure_of_size(per_second(view, view->outsiders[device].change[DIR_WRITE])),
        [COLUMN_DEVICE] = report_device_name(view->domain.region, device),
    };

    draw_line(line, name_width, OUTSIDE_NAME, figures, "");
}

/* The line of a row, or -1 if it is scrolled out of sight. */
static int line_of(const struct view *view, size_t row)
{
    return row >= view->first_row && row - view->first_row + HEADER_LINES < (size_t)LINES
               ? (int)(row - view->first_row) + HEADER_LINES
               : -1;
}

static void draw_title(const struct view *view)
{
    erase();
    draw_text(0, draw_text(0, 0, COLS, view->name != NULL ? view->name : "this host"), COLS,
              view->has_others ? "   q: quit   arrows: scroll   Tab: next domain"
                               : "   q: quit   arrows: scroll");
}

static void draw_host(struct view *view)
{
    static char buffer[HOST_VIEW_SIZE];
    struct text text = text_over(buffer, sizeof buffer);
    size_t rows = 0;

    host_view_text(&text, &view->host);
    draw_title(view);
    for (char *rest = buffer, *line; (line = strsep(&rest, "\n")) != NULL; rows++) {
        if (line_of(view, rows) >= 0)
            draw_text(line_of(view, rows), 0, COLS, line);
    }
    view->first_row =
        min_u64(view->first_row, subtract_or_zero(rows + HEADER_LINES, (uint64_t)LINES));
    refresh();
}

static void draw(struct view *view)
{
    const struct report_source source = {view->domain.region, view->latest, 0, view->name, NULL};
    struct figure headings[COLUMN_COUNT];
    struct report_row row = {.position = 0};
    uint64_t longest = strlen(OUTSIDE_NAME);
    size_t rows = 0;

    for (; report_next_row(&source, &row); rows++)
        longest = max_u64(longest, (uint64_t)draw_text(0, 0, 0, row.class_name));
    for (size_t device = 0; device < MAX_DEVICES; device++)
        rows += view->outsiders[device].is_known;
    view->first_row =
        min_u64(view->first_row, subtract_or_zero(rows + HEADER_LINES, (uint64_t)LINES));

    const int name_width = (int)min_u64(longest, max_u64(NARROWEST_NAME, (uint64_t)COLS / 3));

    draw_title(view);
    for (size_t i = 0; i < COLUMN_COUNT; i++)
        TEXT_JOIN(headings[i].text, layout[i].heading);
    attron(A_BOLD);
    draw_line(1, name_width, "class", headings, headings[COLUMN_SETTINGS].text);
    attroff(A_BOLD);
    if (rows == 0)
        draw_text(HEADER_LINES, 0, COLS, "No I/O yet.");
    row.position = 0;
    rows = 0;
    for (; report_next_row(&source, &row); rows++) {
        if (line_of(view, rows) >= 0)
            draw_row(view, line_of(view, rows), name_width, &row);
    }
    for (size_t device = 0; device < MAX_DEVICES; rows += view->outsiders[device++].is_known) {
        if (view->outsiders[device].is_known && line_of(view, rows) >= 0)
            draw_outsiders(view, line_of(view, rows), name_width, device);
    }
    refresh();
}

/* Moves to the next domain that can be opened, or else to the host. */
static void open_next(struct view *view, char **names, char ***current)
{
    struct address address;
    struct rules_error why;

    if (view->name != NULL)
        shared_close(&view->domain);
    for (*current = view->name == NULL ? names : *current + 1; (view->name = **current) != NULL;
         ++*current) {
        if (shared_address(view->name, rules_getenv("RWSCHED_GROUP"), &address, &why) &&
            shared_open(&view->domain, &address, &why) == SHARED_OK)
            return;
    }
}

static void interact(struct view *view, char **names, char **current)
{
    start_sampling(view);
    for (int key = 0; key != 'q' && key != 'Q' && isatty(STDIN_FILENO);) {
        if (key == '\t' && view->has_others) {
            open_next(view, names, &current);
            start_sampling(view);
        }
        view->first_row += key == KEY_DOWN;
        view->first_row -= key == KEY_UP && view->first_row > 0;
        if (os_now() >= view->sampled_at + INTERVAL)
            sample(view);
        (view->name != NULL ? draw : draw_host)(view);
        timeout((int)(subtract_or_zero(view->sampled_at + INTERVAL, os_now()) / MILLISECOND) + 1);
        key = getch();
    }
}

static int show(struct view *view, char **names, char **current)
{
    if (!isatty(STDIN_FILENO) || !isatty(STDOUT_FILENO))
        return cli_fail("top needs a terminal; in a script, use 'rwsched stat'");
    (void)setlocale(LC_CTYPE, "");

    SCREEN *const screen = newterm(NULL, stdout, stdin);

    if (screen == NULL)
        return cli_fail("cannot use this terminal; check TERM");

    struct counters *const counters = cli_allocate(3 * sizeof *counters);

    view->before = &counters[0];
    view->latest = &counters[1];
    view->change = &counters[2];
    cbreak();
    noecho();
    keypad(stdscr, true);
    curs_set(0);
    interact(view, names, current);
    endwin();
    delscreen(screen);
    free(counters);
    return EXIT_SUCCESS;
}

static int print_host(struct host_load *load, bool is_json)
{
    static char buffer[HOST_VIEW_SIZE];
    struct text text = text_over(buffer, sizeof buffer);

    if (!host_load_sample(load))
        return cli_fail("cannot read /proc/diskstats; mount /proc");
    os_sleep(INTERVAL);
    host_load_sample(load);
    (is_json ? host_view_json : host_view_text)(&text, load);
    (void)fputs(buffer, stdout);
    return EXIT_SUCCESS;
}

static int top_main(int argc, char **argv)
{
    static const struct option options[] = {
        {"batch", no_argument, NULL, 'b'}, {"json", no_argument, NULL, 'j'}, {NULL, 0, NULL, 0}};
    static struct view view;
    bool is_batch = false;
    bool is_json = false;

    for (int option; (option = cli_next_option(argc, argv, "b", options)) != -1; is_batch = true)
        is_json |= option == 'j';
    view.name = cli_operands(argc, argv, 0, 1, "")[0];
    if (is_batch && view.name != NULL)
        cli_usage_error("--batch and --json are for the host; for a domain, use 'rwsched stat'");
    if (view.name == NULL && !is_batch)
        view.name = rules_getenv("RWSCHED_DOMAIN");
    if (view.name == NULL && (is_batch || !isatty(STDIN_FILENO) || !isatty(STDOUT_FILENO)))
        return print_host(&view.host, is_json);
    if (view.name != NULL && !cli_open_domain(view.name, &view.domain))
        return EXIT_FAILURE;

    char **const names = cli_domain_names();

    view.has_others = view.name == NULL && names[0] != NULL;

    const int status = show(&view, names, names);

    cli_free_names(names);
    return status;
}

const struct subcommand top_command = {
    .name = "top",
    .summary = "show who loads the host's disks, or watch a domain",
    .help = "usage: rwsched top [--batch | --json]\n"
            "       rwsched top DOMAIN\n\n"
            "Shows the last second: of each disk and the processes that load it, or of each\n"
            "class in DOMAIN or $RWSCHED_DOMAIN. Tab goes from the host to each domain.\n\n"
            "  -b, --batch   print one second of the host, as it does with no terminal\n"
            "  --json        the same in JSON\n\n"
            "Example:\n"
            "  rwsched top\n",
    .run = top_main,
};
