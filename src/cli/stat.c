#include "cli/cli.h"

#include "cli/formats.h"
#include "domain/catalog.h"
#include "domain/disks.h"
#include "os/clock.h"
#include "rules/keys.h"

enum format {
    FORMAT_TABLE,
    FORMAT_JSON,
    FORMAT_PROMETHEUS,
    FORMAT_IO_STAT,
    FORMAT_BLKIO,
};

static void print_settings(const struct domain *domain)
{
    puts("");
    for (size_t id = CLASS_FOREGROUND; id < catalog_class_count(domain->region); id++) {
        struct text keys = TEXT_OF_SIZE(512);

        cli_describe_class(&keys, domain->region, id);
        cli_print("class %s %s\n", catalog_class_name(domain->region, id).text, keys.data);
    }
    for (struct report_job job = {.position = 0}; report_next_job(domain, &job);) {
        struct text keys = TEXT_OF_SIZE(512);

        keys_format(&keys, &class_keys, &job.settings);
        cli_print("job %d in class %s%s\n", (int)job.pid,
                  catalog_class_name(domain->region, job.class_id).text, keys.data);
    }
}

static void add_outsiders(struct text *text, struct region *region)
{
    for (size_t device = 0; device < catalog_device_count(region); device++) {
        uint64_t bytes[DIRECTIONS];

        if (other_io_traffic(region, device, bytes))
            text_printf(text, "from outside the domain, on %s: %s read, and %s written.\n",
                        report_device_name(region, device).text,
                        figure_of_size(bytes[DIR_READ]).text,
                        figure_of_size(bytes[DIR_WRITE]).text);
    }
}

static void print_report(const char *name, const struct domain *domain, enum format format,
                         uint16_t class_id)
{
    struct region *const region = domain->region;
    /* A copy, so that every part of the report tells of the same moment. */
    struct counters *const counters = cli_allocate(sizeof *counters);
    const struct report_source source = {
        region, counters, subtract_or_zero(os_now(), region->header.created_at), name, domain};

    counters_copy(counters, &region->counters);

    struct text text = text_over(cli_allocate(report_size(&source)), report_size(&source));

    if (format == FORMAT_TABLE) {
        report_table(&text, &source);
        add_outsiders(&text, region);
    } else if (format == FORMAT_JSON) {
        report_json(&text, &source, region->header.creator);
    } else if (format == FORMAT_PROMETHEUS) {
        format_prometheus(&text, &source);
    } else {
        (format == FORMAT_BLKIO ? format_blkio : format_io_stat)(&text, &source, class_id);
    }
    (void)fputs(text.data, stdout);
    if (format == FORMAT_TABLE)
        print_settings(domain);
    free(text.data);
    free(counters);
}

static int stat_main(int argc, char **argv)
{
    static const char *const formats[] = {"table", "json", "prometheus", "io.stat", "blkio", NULL};
    static const struct option options[] = {
        {"format", required_argument, NULL, 'f'},
        {"class", required_argument, NULL, 'C'},
        {NULL, 0, NULL, 0},
    };
    size_t format = FORMAT_TABLE;
    const char *class_name = NULL;
    struct domain domain;

    for (int option; (option = cli_next_option(argc, argv, "f:", options)) != -1;) {
        if (option == 'C')
            class_name = optarg;
        else
            format = cli_choose("--format", "format", optarg, formats);
    }
    if (class_name != NULL && format < FORMAT_IO_STAT)
        cli_usage_error("--class is for io.stat and blkio; the other formats show each class");

    const char *const name = cli_operands(argc, argv, 1, 1, "a DOMAIN")[0];

    if (!cli_open_domain(name, &domain))
        return EXIT_FAILURE;

    const int class_id =
        class_name != NULL ? catalog_find_class(domain.region, class_name) : CLASS_ROOT;

    if (class_id < 0)
        return cli_fail("domain '%s' has no class '%s'; 'rwsched stat' lists them", name,
                        class_name);
    print_report(name, &domain, (enum format)format, (uint16_t)class_id);
    return EXIT_SUCCESS;
}

const struct subcommand stat_command = {
    .name = "stat",
    .summary = "print a domain's counters",
    .help = "usage: rwsched stat [--format FORMAT] [--class NAME] DOMAIN\n\n"
            "  --format FORMAT   table (the default), json, prometheus, io.stat or blkio\n"
            "  --class NAME      for io.stat and blkio: only this class and those below it\n\n"
            "Examples:\n"
            "  rwsched stat host\n"
            "  rwsched stat --format io.stat --class background host\n",
    .run = stat_main,
};
