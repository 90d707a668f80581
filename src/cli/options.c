/* Reading a subcommand's options, and saying what is wrong. */
#include "cli/cli.h"

#include "os/log.h"
#include "rules/suggest.h"

enum {
    MAX_OPTIONS = 24,
    /* As for nice: the command's own statuses must stay distinct. */
    EXIT_RUN_USAGE = 125,
};

const struct subcommand *cli_subcommand;

int cli_fail(const char *format, ...)
{
    struct text message = TEXT_OF_SIZE(1000);

    TEXT_ADD_FORMAT(&message, format);
    (void)fflush(stdout);
    log_line(LOG_QUIET, "%s", message.data);
    return EXIT_FAILURE;
}

void cli_usage_error(const char *format, ...)
{
    struct text message = TEXT_OF_SIZE(800);

    TEXT_ADD_FORMAT(&message, format);
    cli_fail("%s: %s; see 'rwsched %s --help'", cli_subcommand->name, message.data,
             cli_subcommand->name);
    exit(cli_subcommand->wraps_command ? EXIT_RUN_USAGE : EXIT_USAGE);
}

static _Noreturn void reject_option(const char *typed, const struct option *options)
{
    struct text text = TEXT_OF_SIZE(64);
    struct suggestion suggestion = {.typed = text.data};

    typed += strspn(typed, "-");
    text_add_bytes(&text, typed, strcspn(typed, "="));
    for (; options->name != NULL; options++)
        suggestion_offer(&suggestion, options->name);
    if (cli_subcommand->wraps_command && strcmp(text.data, "n") == 0)
        cli_usage_error("there are no levels as in nice(1) and ionice(1), so leave out -n");
    if (suggestion.best != NULL)
        cli_usage_error("cannot use option '%s' so; did you mean --%s?", text.data,
                        suggestion.best);
    cli_usage_error("unknown option '%s'", text.data);
}

int cli_next_option(int argc, char **argv, const char *letters, const struct option *options)
{
    struct option all[MAX_OPTIONS + 2] = {{"help", no_argument, NULL, 'h'}};
    char all_letters[MAX_OPTIONS * 2];

    for (size_t i = 0; options != NULL && options[i].name != NULL && i < MAX_OPTIONS; i++)
        all[i + 1] = options[i];
    /* The options after a command to run are that command's. */
    TEXT_JOIN(all_letters, cli_subcommand->wraps_command ? "+:h" : ":h", letters);

    const int option = getopt_long(argc, argv, all_letters, all, NULL);

    if (option == 'h') {
        (void)fputs(cli_subcommand->help, stdout);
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

size_t cli_add_pids(char **argv, pid_t pids[MOST_PIDS], size_t count)
{
    for (char *list = optarg; list != NULL;
         list = argv[optind] != NULL && argv[optind][0] != '-' ? argv[optind++] : NULL) {
        const char *word = strtok_r(list, ", \t\n", &list);

        do {
            char *end = NULL;
            const long pid = word != NULL ? strtol(word, &end, 10) : 0;

            if (pid <= 0 || pid > INT_MAX || *end != '\0')
                cli_usage_error("'%s' is no process ID; 'rwsched top' shows those",
                                word != NULL ? word : "");
            if (count == MOST_PIDS)
                cli_usage_error("more than %d processes; name their parent", MOST_PIDS);
            pids[count++] = (pid_t)pid;
        } while ((word = strtok_r(NULL, ", \t\n", &list)) != NULL);
    }
    return count;
}
