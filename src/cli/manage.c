#include "cli/cli.h"

#include "domain/catalog.h"
#include "inspect/procfs.h"
#include "job/membership.h"
#include "os/clock.h"
#include "os/system.h"
#include "rules/load.h"
#include "rules/parse.h"
#include <errno.h>
#include <signal.h>
#include <unistd.h>

static bool read_keys(struct rules *rules, char **words, struct rules_error *error)
{
    const struct origin origin = {"set", 0};
    char buffer[8 * KIB];
    struct text keys = text_over(buffer, sizeof buffer);
    uint16_t class_id;

    for (char **word = words + 1; *word != NULL; word++)
        text_printf(&keys, "%s ", *word);
    if (keys.overflowed)
        return rules_fail(error, origin, "the keys are too long; set fewer at once");
    return rules_need_class(rules, words[0], origin, &class_id, error) &&
           rules_parse_class_keys(rules, &rules->classes[class_id], buffer, "set", error);
}

static int set_main(int argc, char **argv)
{
    return cli_change_domain(cli_only_operands(argc, argv, 3, argc, "DOMAIN CLASS key=value..."),
                             read_keys, APPLY_CHANGE);
}

const struct subcommand set_command = {
    .name = "set",
    .summary = "change a class in a running domain",
    .help = "usage: rwsched set DOMAIN CLASS key=value...\n\n"
            "The keys are those of a class line. They apply at once, to waiting requests too.\n\n"
            "Examples:\n"
            "  rwsched set host background wbps=50M shares=20\n"
            "  rwsched set host background wbps=max\n",
    .run = set_main,
};

static bool read_file(struct rules *rules, char **words, struct rules_error *error)
{
    return rules_load(rules, &(struct rule_sources){.file = words[0]}, error);
}

static int reload_main(int argc, char **argv)
{
    return cli_change_domain(cli_only_operands(argc, argv, 2, 2, "DOMAIN FILE"), read_file,
                             APPLY_RELOAD);
}

const struct subcommand reload_command = {
    .name = "reload",
    .summary = "replace the rules of a running domain",
    .help = "usage: rwsched reload DOMAIN FILE\n\n"
            "Open files are classified again. Classes that members added when they joined\n"
            "stay as they are, unless FILE names them. A bad file changes nothing.\n\n"
            "Example:\n"
            "  rwsched reload host db.rules\n",
    .run = reload_main,
};

static void await_release(pid_t tracer)
{
    for (const uint64_t deadline = os_now() + 2 * SECOND;
         tracer > 0 && kill(tracer, 0) == 0 && os_now() < deadline;)
        os_sleep(MILLISECOND);
}

static int let_go(pid_t pid)
{
    const pid_t tracer = procfs_our_tracer(pid);

    if (tracer == 0)
        return cli_fail("process %d is held by no tracer of ours", pid);
    if (kill(tracer, SIGTERM) != 0)
        return cli_fail("cannot end the tracer of process %d: %s", pid, strerror(errno));
    await_release(tracer);
    return EXIT_SUCCESS;
}

static int remove_main(int argc, char **argv)
{
    static const struct option options[] = {{"pid", required_argument, NULL, 'p'},
                                            {NULL, 0, NULL, 0}};

    if (cli_next_option(argc, argv, "p:", options) == 'p') {
        cli_operands(argc, argv, 0, 0, "");
        return let_go(cli_parse_pid(optarg));
    }

    const char *const name = cli_operands(argc, argv, 1, 1, "a DOMAIN")[0];
    struct domain domain;
    struct address address;
    struct rules_error why;

    if (!shared_address(name, NULL, &address, &why))
        return cli_fail("%s", why.message);
    /* A name can only mean one of ours, however damaged. A path could be anybody's data. */
    if (name[0] == '/' && access(name, F_OK) == 0 && !shared_is_region(name))
        return cli_fail("%s is not a domain, so it stays; use rm if you mean it", name);
    const bool is_open = cli_try_domain(name, &domain, &(struct address){0}, &why);
    const int error = (int)-membership_remove_domain(address.path);

    for (size_t i = 0; is_open && error == 0 && i < MAX_LEDGERS; i++) {
        if (domain.region->ledgers[i].is_attached)
            await_release(domain.region->ledgers[i].tracer);
    }

    if (error == 0)
        return EXIT_SUCCESS;
    if (error == ENOENT)
        return cli_fail("domain '%s': it does not exist; 'rwsched list' shows those that do", name);
    return cli_fail("domain '%s': cannot remove it: %s", name, strerror(error));
}

const struct subcommand remove_command = {
    .name = "remove",
    .summary = "remove a domain, or let go of a process",
    .help = "usage: rwsched remove DOMAIN\n"
            "       rwsched remove -p PID\n\n"
            "Processes that were taken with -p are let go. Other members go on sharing the\n"
            "domain, and the next program to name it makes a new one.\n\n"
            "Example:\n"
            "  rwsched remove host\n",
    .run = remove_main,
};

static void print_state(const char *name)
{
    struct address address;
    struct rules_error why;
    struct domain domain;
    struct summary summary = {0};

    if (!cli_try_domain(name, &domain, &address, &why)) {
        const char *const cause = strstr(why.message, "': ");

        cli_print_text(cause != NULL ? cause + strlen("': ") : why.message);
        return;
    }

    const struct counters *const counters = &domain.region->counters;
    const uint64_t age = subtract_or_zero(os_now(), domain.region->header.created_at) / SECOND;

    for (size_t i = 0; i < min_u64(counters->pairs_used, MAX_COUNTED_PAIRS); i++)
        summary_add(&summary, &counters->pairs[i]);
    printf("up %lu:%02lu:%02lu, %s read, %s written", age / 3600, age / 60 % 60, age % 60,
           figure_of_size(summary.directions[DIR_READ].bytes).text,
           figure_of_size(summary.directions[DIR_WRITE].bytes).text);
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
