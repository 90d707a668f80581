/* What the subcommands of `rwsched` share. */
#ifndef RWSCHED_CLI_CLI_H
#define RWSCHED_CLI_CLI_H

#include "domain/apply.h"
#include "domain/shared.h"
#include "job/membership.h"
#include "report/report.h"
#include "rules/keys.h"

#include <getopt.h>
#include <stdio.h>

enum {
    EXIT_USAGE = 2,
};

struct subcommand {
    const char *name;
    const char *summary;
    const char *help;
    int (*run)(int argc, char **argv); /* argv[0] is the subcommand's name */
    bool wraps_command;                /* its operands are a command to run */
};

extern const struct subcommand check_command, explain_command, import_command, list_command,
    nice_command, reload_command, remove_command, run_command, set_command, stat_command,
    top_command, tune_command;

/* The one that is running. */
extern const struct subcommand *cli_subcommand;

/* Prints one line on standard error, and returns EXIT_FAILURE. */
PRINTF_LIKE(1) int cli_fail(const char *format, ...);

/* Ends the program, with the subcommand's status for bad usage. */
PRINTF_LIKE(1) _Noreturn void cli_usage_error(const char *format, ...);

/* getopt_long, which also deals with --help and with mistakes. `options` need not list --help. */
int cli_next_option(int argc, char **argv, const char *letters, const struct option *options);

/* Checks the number of operands that follow the options, and returns them. */
char **cli_operands(int argc, char **argv, int least, int most, const char *names);

/* As cli_operands, for a subcommand with no options. */
char **cli_only_operands(int argc, char **argv, int least, int most, const char *names);

/* Ends the program unless `given` is one of the NULL-ended `names`. NULL means the first. */
size_t cli_choose(const char *option, const char *what, const char *given,
                  const char *const *names);

#define MOST_PIDS 4096

/* Adds those of -p, as pgrep or pidof prints them. Returns the new count, or ends the program. */
size_t cli_add_pids(char **argv, pid_t pids[MOST_PIDS], size_t count);

/* Zeroed memory. Ends the program if there is none. */
void *cli_allocate(size_t size);
struct rules *cli_new_rules(void);

/* As printf, but users' text cannot control the terminal. Only `format` may end the line. */
PRINTF_LIKE(1) void cli_print(const char *format, ...);

/* As cli_print, in quotes if rules would need them. `before` is printed first. */
void cli_print_word(const char *before, const char *word);

/* Prints " key=value" for each of a match line's conditions, but those in `left_out`, by their
 * bits. */
void cli_print_conditions(const struct match_rule *match, unsigned left_out);

/* Prints `keyword`, `subject` as a word, and the keys, and ends the line. */
void cli_print_statement(const char *keyword, const char *subject, const struct key_table *table,
                         const struct settings *settings);

/* Opens a domain to watch or change it, which root may do to anybody's. `address` may be NULL. */
bool cli_try_domain(const char *name, struct domain *domain, struct address *address,
                    struct rules_error *why);

/* The same, and says why not. */
bool cli_open_domain(const char *name, struct domain *domain);

/* The names in the shared directory, sorted and NULL-ended. First removes the private ones that
 * nobody uses. Call it once. */
const char *const *cli_domain_names(void);

/* For rules that are only looked at: applies them to a scheduler of our own, or exits. */
void cli_try_rules(struct membership *membership, const struct rule_sources *sources);

/* Appends a class's shares, limits and keys for yielding as they are now. */
void cli_describe_class(struct text *text, struct region *region, size_t class_id);

#endif
