/* Choosing the subcommand, and reading its options. */
#include "cli/cli.h"

#include "os/log.h"
#include "rules/suggest.h"

#include <errno.h>
#include <stdarg.h>

enum {
    MAX_OPTIONS = 24,
    /* As for nice: the command's own statuses must stay distinct. */
    EXIT_RUN_USAGE = 125,
};

static const struct subcommand *const subcommands[] = {
    &run_command, &check_command, &explain_command, &tune_command, &import_command, &stat_command,
    &top_command, &set_command,   &reload_command,  &list_command, &remove_command,
};

static const struct subcommand *chosen;

static void print_overview(FILE *stream)
{
    (void)fputs("usage: rwsched COMMAND [ARGUMENT...]\n\n"
                "Schedule the disk I/O of unmodified programs.\n\n",
                stream);
    for (size_t i = 0; i < ARRAY_LENGTH(subcommands); i++)
        (void)fprintf(stream, "  %-8s %s\n", subcommands[i]->name, subcommands[i]->summary);
    (void)fputs("\nExamples:\n"
                "  rwsched run --wbps 20M --summary -- tar cf backup.tar data/\n"
                "  rwsched run --domain host --class background -- rsync -a data/ backup/\n"
                "  rwsched top host\n\n"
                "'rwsched COMMAND --help' says more, and so does rwsched(1).\n",
                stream);
}

int cli_fail(const char *format, ...)
{
    char message[1000];
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    (void)fflush(stdout);
    log_line(LOG_QUIET, "%s", message);
    return EXIT_FAILURE;
}

void cli_usage_error(const char *format, ...)
{
    char message[800];
    va_list arguments;

    va_start(arguments, format);
    (void)vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    cli_fail("%s: %s; see 'rwsched %s --help'", chosen->name, message, chosen->name);
    exit(chosen == &run_command ? EXIT_RUN_USAGE : EXIT_USAGE);
}

static _Noreturn void reject_option(const char *typed, const struct option *options)
{
    char name[64];
    struct text text = text_over(name, sizeof name);
    struct suggestion suggestion = {.typed = name};

    typed += strspn(typed, "-");
    text_add_bytes(&text, typed, strcspn(typed, "="));
    for (; options->name != NULL; options++)
        suggestion_offer(&suggestion, options->name);
    if (suggestion.best != NULL)
        cli_usage_error("cannot use option '%s' so; did you mean --%s?", name, suggestion.best);
    cli_usage_error("unknown option '%s'", name);
}

int cli_next_option(int argc, char **argv, const char *letters, const struct option *options)
{
    struct option all[MAX_OPTIONS + 2] = {{"help", no_argument, NULL, 'h'}};
    char all_letters[MAX_OPTIONS * 2];
    struct text text = text_over(all_letters, sizeof all_letters);

    for (size_t i = 0; options != NULL && options[i].name != NULL && i < MAX_OPTIONS; i++)
        all[i + 1] = options[i];
    /* The options after a command to run are that command's. */
    text_printf(&text, "%s:h%s", chosen == &run_command ? "+" : "", letters);

    const int option = getopt_long(argc, argv, all_letters, all, NULL);

    if (option == 'h') {
        (void)fputs(chosen->help, stdout);
        exit(EXIT_SUCCESS);
    }
    if (option == ':')
        cli_usage_error("%s needs a value", argv[optind - 1]);
    if (option == '?')
        reject_option(optopt > ' ' && optopt <= '~' ? (const char[]){(char)optopt, '\0'}
                                                    : argv[optind - 1],
                      all);
    return option;
}

char **cli_operands(int argc, char **argv, int least, int most, const char *names)
{
    if (argc - optind < least)
        cli_usage_error("expected %s", names);
    if (argc - optind > most)
        cli_usage_error("'%s' is one argument too many", argv[optind + most]);
    return argv + optind;
}

char **cli_only_operands(int argc, char **argv, int least, int most, const char *names)
{
    cli_next_option(argc, argv, "", NULL);
    return cli_operands(argc, argv, least, most, names);
}

static int run_subcommand(int argc, char **argv)
{
    struct suggestion suggestion = {.typed = argv[0]};

    for (size_t i = 0; i < ARRAY_LENGTH(subcommands); i++) {
        chosen = subcommands[i];
        if (strcmp(chosen->name, argv[0]) == 0)
            return chosen->run(argc, argv);
        suggestion_offer(&suggestion, chosen->name);
    }
    if (suggestion.best != NULL)
        cli_fail("unknown command '%s'; did you mean '%s'?", argv[0], suggestion.best);
    else
        cli_fail("unknown command '%s'; see 'rwsched --help'", argv[0]);
    return EXIT_USAGE;
}

int main(int argc, char **argv)
{
    int status = EXIT_SUCCESS;

    log_open();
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
