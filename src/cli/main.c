/* Choosing the subcommand. */
#include "cli/cli.h"

#include "os/clock.h"
#include "os/filter_probe.h"
#include "os/log.h"
#include "rules/load.h"
#include "rules/suggest.h"

#include <errno.h>
#include <signal.h>

static const struct subcommand *const subcommands[] = {
    &top_command,     &check_command,  &nice_command,   &run_command,
    &explain_command, &tune_command,   &import_command, &stat_command,
    &set_command,     &reload_command, &list_command,   &remove_command,
};

static void print_overview(FILE *stream)
{
    (void)fputs("usage: rwsched COMMAND [ARGUMENT...]\n\n"
                "Schedule the disk I/O of unmodified programs.\n\n",
                stream);
    for (size_t i = 0; i < ARRAY_LENGTH(subcommands); i++)
        (void)fprintf(stream, "  %-8s %s\n", subcommands[i]->name, subcommands[i]->summary);
    (void)fputs("\nExamples:\n"
                "  rwsched top\n"
                "  rwsched nice -p 4242\n"
                "  rwsched nice -- rsync -a data/ backup/\n"
                "  rwsched run --wbps 20M --summary -- tar cf backup.tar data/\n\n"
                "'rwsched COMMAND --help' says more, and so does rwsched(1).\n",
                stream);
}

static int run_subcommand(int argc, char **argv)
{
    struct suggestion suggestion = {.typed = argv[0]};

    for (size_t i = 0; i < ARRAY_LENGTH(subcommands); i++) {
        cli_subcommand = subcommands[i];
        if (strcmp(cli_subcommand->name, argv[0]) == 0)
            return cli_subcommand->run(argc, argv);
        suggestion_offer(&suggestion, subcommands[i]->name);
    }
    if (suggestion.best != NULL)
        cli_fail("unknown command '%s'; did you mean '%s'?", argv[0], suggestion.best);
    else
        cli_fail("unknown command '%s'; see 'rwsched --help'", argv[0]);
    return EXIT_USAGE;
}

/* Any member of a domain can truncate its file. `run` must still end as its command does. */
static void survive_truncation(int number, siginfo_t *info, void *interrupted)
{
    (void)interrupted;
    if (info->si_code == BUS_ADRERR && shared_repair_fault(info->si_addr))
        log_line(LOG_WARN, "the domain's file has been truncated, and its counters are lost");
    else
        sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
}

int main(int argc, char **argv)
{
    int status = EXIT_SUCCESS;
    struct sigaction inherited;

    filter_probe_inherited(rules_getenv(FORBIDDEN_CALLS_VARIABLE));
    os_clock_align();
    log_open();
    /* A command that `run` starts must inherit a signal that is ignored. */
    if (sigaction(SIGBUS, NULL, &inherited) == 0 && inherited.sa_handler != SIG_IGN)
        sigaction(SIGBUS,
                  &(struct sigaction){.sa_sigaction = survive_truncation, .sa_flags = SA_SIGINFO},
                  NULL);
    if (argc < 2) {
        print_overview(stderr);
        return EXIT_USAGE;
    }
    if (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0 ||
        strcmp(argv[1], "help") == 0)
        print_overview(stdout);
    else if (strcmp(argv[1], "--version") == 0)
        puts("rwsched " PACKAGE_VERSION);
    else
        status = run_subcommand(argc - 1, argv + 1);
    if (fflush(stdout) != 0 || ferror(stdout))
        return cli_fail("cannot write the output: %s", strerror(errno));
    return status;
}
