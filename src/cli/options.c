/* Reading a subcommand's options, and saying what is wrong. */
#include "cli/cli.h"

#include "os/log.h"
#include "rules/suggest.h"

#include <stdarg.h>

enum {
    MAX_OPTIONS = 24,
    /* As for nice: the command's own statuses must stay distinct. */
    EXIT_RUN_USAGE = 125,
};

static const struct subcommand *chosen;

int cli_run(const struct subcommand *subcommand, int argc, char **argv)
{
    chosen = subcommand;
    return subcommand->run(argc, argv);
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
    exit(chosen->wraps_command ? EXIT_RUN_USAGE : EXIT_USAGE);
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
    if (chosen->wraps_command && strcmp(name, "n") == 0)
        cli_usage_error("there are no levels as in nice(1) and ionice(1), so leave out -n");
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
    text_printf(&text, "%s:h%s", chosen->wraps_command ? "+" : "", letters);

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

size_t cli_choose(const char *option, const char *what, const char *given, const char *const *names)
{
    struct rules_error error;
    size_t index = 0;

    if (given != NULL &&
        !keys_choose(what, given, names, (struct origin){option, 0}, &index, &error))
        cli_usage_error("%s", error.message);
    return index;
}
