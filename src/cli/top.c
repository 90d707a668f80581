#include "cli/cli.h"
#include "cli/formats.h"
#include "domain/catalog.h"
#include "domain/disks.h"
#include "os/clock.h"
#include "rules/load.h"

#include <curses.h>
#include <locale.h>
#include <unistd.h>
#include <wchar.h>

#define INTERVAL SECOND

enum {
    COLUMNS = 7,
    NARROWEST_NAME = 10,
    NARROWEST_SETTINGS = 12,
};

/* In order of importance: a narrow window drops them from the end. */
static const struct figure headings[COLUMNS] = {
    {"read/s"}, {"write/s"}, {"held p99"}, {"disk p99"}, {"calls/s"}, {"waiting"}, {"device"}};
static const int widths[COLUMNS] = {9, 9, 9, 9, 8, 7, 7};

#define OUTSIDE_NAME "(outside)"

struct outside_sample {
    bool is_known;
    uint64_t latest[DIRECTIONS];
    uint64_t change[DIRECTIONS];
};

static struct {
    const char *name; /* NULL for the host */
    struct host_load host;
    struct domain domain;
    struct counters before;
    struct counters latest;
    struct counters change;
    struct outside_sample outsiders[MAX_DEVICES];
    uint64_t sampled_at;
    uint64_t elapsed;
    int name_width;
    int rows;      /* so far, in this drawing */
    int first_row; /* in sight */
    bool has_others;
} view;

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

static void sample(void)
{
    const uint64_t now = os_now();

    view.elapsed = max_u64(now - view.sampled_at, 1);
    view.sampled_at = now;
    if (view.name == NULL) {
        host_load_sample(&view.host);
        return;
    }
    counters_copy(&view.before, &view.latest);
    counters_copy(&view.latest, &view.domain.region->counters);
    counters_since(&view.change, &view.latest, &view.before);
    for (size_t device = 0; device < MAX_DEVICES; device++)
        sample_outsiders(&view.outsiders[device], view.domain.region, device);
}

static void start_sampling(void)
{
    if (view.name != NULL)
        counters_copy(&view.latest, &view.domain.region->counters);
    view.first_row = 0;
    memset(view.outsiders, 0, sizeof view.outsiders);
    sample();
}

/* Draws at most `width` cells, and never wraps. Returns how many the text needs. */
static int draw_text(int line, int column, int width, const char *string)
{
    struct text printable = TEXT_OF_SIZE(4 * PATH_MAX);
    mbstate_t state = {0};
    int used = 0;

    text_add_printable(&printable, string);
    for (size_t at = 0; at < printable.length;) {
        wchar_t character;
        const size_t length =
            mbrtowc(&character, printable.data + at, printable.length - at, &state);
        const bool is_drawable = length > 0 && length <= MB_LEN_MAX && wcwidth(character) >= 0;
        const int cells = is_drawable ? wcwidth(character) : 1;

        if (used + cells <= width && column + used + cells <= COLS)
            mvaddnstr(line, column + used, is_drawable ? printable.data + at : "?",
                      is_drawable ? (int)length : 1);
        used += cells;
        at += is_drawable ? length : 1;
    }
    return used;
}

/* The line for the next row. Curses draws nothing on -1, nor below the window. */
static int next_line(void)
{
    return view.rows++ >= view.first_row ? view.rows - view.first_row + 1 : -1;
}

static void draw_line(int line, const char *name, const struct figure figures[COLUMNS],
                      const char *settings)
{
    int column = view.name_width;

    draw_text(line, 0, view.name_width, name);
    for (size_t i = 0; i < COLUMNS && (column += 1 + widths[i]) <= COLS; i++)
        mvprintw(line, column - widths[i], "%*s", widths[i], figures[i].text);
    if (column + 1 + NARROWEST_SETTINGS <= COLS)
        draw_text(line, column + 2, COLS, settings);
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

static struct figure per_second(uint64_t bytes)
{
    return figure_of_size(scale(bytes, SECOND, view.elapsed));
}

static struct figure worse_p99(const struct time_summary *one, const struct time_summary *other)
{
    return figure_of_time(max_u64(summary_percentile(one, 99), summary_percentile(other, 99)));
}

static void draw_row(const struct report_row *row)
{
    struct region *const region = view.domain.region;
    struct summary summary = {0};
    const struct direction_summary *const reads = &summary.directions[DIR_READ];
    const struct direction_summary *const writes = &summary.directions[DIR_WRITE];
    struct text settings = TEXT_OF_SIZE(160);

    summary_add(&summary, counters_find(&view.change, row->device, row->class_id));
    if (summary.targeted.count != 0)
        text_printf(&settings, "p99 %s of %s; ",
                    figure_of_time(summary_percentile(&summary.targeted, 99)).text,
                    figure_of_time(report_target(region, row->class_id)).text);
    cli_describe_class(&settings, region, row->class_id);
    for (struct report_job job = {.position = 0}; report_next_job(&view.domain, &job);) {
        if (job.class_id != row->class_id)
            continue;
        text_add(&settings, "; job");
        keys_format(&settings, &class_keys, &job.settings);
    }
    draw_line(next_line(), row->class_name.text,
              (struct figure[COLUMNS]){
                  per_second(reads->bytes), per_second(writes->bytes),
                  worse_p99(&reads->queue, &writes->queue), worse_p99(&reads->disk, &writes->disk),
                  figure_of_number(scale(reads->ops + writes->ops, SECOND, view.elapsed)),
                  figure_of_number(count_waiting(region, row)), row->device_name},
              settings.data);
}

static void draw_domain(void)
{
    const struct report_source source = {view.domain.region, &view.latest, 0, view.name, NULL};
    struct report_row row = {.position = 0};
    uint64_t longest = strlen(OUTSIDE_NAME);

    while (report_next_row(&source, &row))
        longest = max_u64(longest, (uint64_t)draw_text(0, 0, 0, row.class_name.text));
    view.name_width = (int)min_u64(longest, max_u64(NARROWEST_NAME, (uint64_t)COLS / 3));
    attron(A_BOLD);
    draw_line(1, "class", headings, "settings");
    attroff(A_BOLD);
    for (row.position = 0; report_next_row(&source, &row);)
        draw_row(&row);
    for (size_t device = 0; device < MAX_DEVICES; device++) {
        const uint64_t *const bytes = view.outsiders[device].change;

        if (view.outsiders[device].is_known)
            draw_line(
                next_line(), OUTSIDE_NAME,
                (struct figure[COLUMNS]){per_second(bytes[DIR_READ]), per_second(bytes[DIR_WRITE]),
                                         [COLUMNS - 1] = report_device_name(source.region, device)},
                "");
    }
    if (view.rows == 0)
        draw_text(next_line(), 0, COLS, "No I/O yet.");
}

static void draw_host(void)
{
    struct text text = TEXT_OF_SIZE(HOST_VIEW_SIZE);

    host_view_text(&text, &view.host);
    for (char *line; (line = strsep(&text.data, "\n")) != NULL;)
        draw_text(next_line(), 0, COLS, line);
}

static void draw(void)
{
    /* The first two lines do not scroll. */
    view.first_row = (int)min_u64((uint64_t)view.first_row,
                                  subtract_or_zero((uint64_t)view.rows + 2, (uint64_t)LINES));
    view.rows = 0;
    erase();
    draw_text(0, draw_text(0, 0, COLS, view.name != NULL ? view.name : "this host"), COLS,
              view.has_others ? "   q: quit   arrows: scroll   Tab: next domain"
                              : "   q: quit   arrows: scroll");
    (view.name != NULL ? draw_domain : draw_host)();
    refresh();
}

/* Moves to the next domain that can be opened, or else to the host. */
static void open_next(const char *const *names)
{
    static size_t next;

    if (view.name != NULL)
        shared_close(&view.domain);
    do
        view.name = names[next++];
    while (view.name != NULL &&
           !cli_try_domain(view.name, &view.domain, NULL, &(struct rules_error){""}));
    next = view.name != NULL ? next : 0;
    start_sampling();
}

static int interact(void)
{
    const char *const *const names = cli_domain_names();

    (void)setlocale(LC_CTYPE, "");
    if (newterm(NULL, stdout, stdin) == NULL)
        return cli_fail("cannot use this terminal; check TERM");
    cbreak();
    noecho();
    keypad(stdscr, true);
    curs_set(0);
    view.has_others = view.name == NULL && names[0] != NULL;
    start_sampling();
    for (int key = 0; key != 'q' && key != 'Q' && isatty(STDIN_FILENO); key = getch()) {
        if (key == '\t' && view.has_others)
            open_next(names);
        view.first_row += (key == KEY_DOWN) - (key == KEY_UP && view.first_row > 0);
        if (os_now() >= view.sampled_at + INTERVAL)
            sample();
        draw();
        timeout((int)(subtract_or_zero(view.sampled_at + INTERVAL, os_now()) / MILLISECOND) + 1);
    }
    endwin();
    return EXIT_SUCCESS;
}

static int print_host(bool is_json)
{
    struct text text = TEXT_OF_SIZE(HOST_VIEW_SIZE);

    if (!host_load_sample(&view.host))
        return cli_fail("cannot read /proc/diskstats; mount /proc");
    os_sleep(INTERVAL);
    host_load_sample(&view.host);
    (is_json ? host_view_json : host_view_text)(&text, &view.host);
    (void)fputs(text.data, stdout);
    return EXIT_SUCCESS;
}

static int top_main(int argc, char **argv)
{
    static const struct option options[] = {
        {"batch", no_argument, NULL, 'b'}, {"json", no_argument, NULL, 'j'}, {NULL, 0, NULL, 0}};
    const bool has_terminal = isatty(STDIN_FILENO) && isatty(STDOUT_FILENO);
    bool is_batch = false;
    bool is_json = false;

    for (int option; (option = cli_next_option(argc, argv, "b", options)) != -1; is_batch = true)
        is_json |= option == 'j';
    view.name = cli_operands(argc, argv, 0, 1, "")[0];
    if (is_batch && view.name != NULL)
        cli_usage_error("--batch and --json are for the host; for a domain, use 'rwsched stat'");
    if (view.name == NULL && !is_batch)
        view.name = rules_getenv("RWSCHED_DOMAIN");
    if (view.name == NULL && (is_batch || !has_terminal))
        return print_host(is_json);
    if (view.name != NULL && !cli_open_domain(view.name, &view.domain))
        return EXIT_FAILURE;

    return has_terminal ? interact()
                        : cli_fail("top needs a terminal; in a script, use 'rwsched stat'");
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
