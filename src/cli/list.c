#include "cli/cli.h"

#include "domain/catalog.h"
#include "os/system.h"

static void print_state(const char *name)
{
    struct address address;
    struct rules_error why;
    struct domain domain;
    struct summary summary = {0};
    char buffer[64];
    struct text text = text_over(buffer, sizeof buffer);

    if (!cli_try_domain(name, &domain, &address, &why)) {
        const char *const cause = strstr(why.message, "': ");

        cli_print_text(cause != NULL ? cause + strlen("': ") : why.message);
        return;
    }

    const struct counters *const counters = &domain.region->counters;
    const uint64_t age = subtract_or_zero(os_now(), domain.region->header.created_at) / SECOND;

    for (size_t i = 0; i < min_u64(counters->pairs_used, MAX_COUNTED_PAIRS); i++)
        summary_add(&summary, &counters->pairs[i]);
    report_add_bytes(&text, summary.directions[DIR_READ].bytes);
    text_add(&text, " read, ");
    report_add_bytes(&text, summary.directions[DIR_WRITE].bytes);
    printf("up %lu:%02lu:%02lu, %s written", age / 3600, age / 60 % 60, age % 60, buffer);
    shared_close(&domain);
}

static int list_main(int argc, char **argv)
{
    cli_only_operands(argc, argv, 0, 0, "");

    char **const names = cli_domain_names();

    for (char **name = names; *name != NULL; name++) {
        cli_print_text(*name);
        printf("\t");
        print_state(*name);
        puts("");
    }
    cli_free_names(names);
    return EXIT_SUCCESS;
}

const struct subcommand list_command = {
    .name = "list",
    .summary = "list the domains on this machine",
    .help =
        "usage: rwsched list\n\n"
        "Prints each domain's name, a tab, and its age and traffic or why it cannot be used.\n\n"
        "Example:\n"
        "  rwsched list | cut -f 1\n",
    .run = list_main,
};
