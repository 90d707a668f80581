#include "cli/cli.h"

#include "domain/apply.h"
#include "rules/parse.h"

#include <signal.h>

static bool change(struct domain *domain, struct rules *rules, char **words,
                   struct rules_error *error)
{
    char buffer[8 * KIB];
    struct text keys = text_over(buffer, sizeof buffer);
    struct class_map map;
    uint16_t class_id;
    sigset_t all;

    for (char **word = words + 1; *word != NULL; word++)
        text_printf(&keys, "%s ", *word);
    if (keys.overflowed)
        return rules_fail(error, (struct origin){"set", 0},
                          "the keys are too long; set fewer at once");
    if (!apply_lend_classes(domain, rules, error) ||
        !rules_need_class(rules, words[0], (struct origin){"set", 0}, &class_id, error) ||
        !rules_parse_class_keys(rules, &rules->classes[class_id], buffer, "set", error))
        return false;

    /* Not to be left half done by an impatient Ctrl-C. */
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    return apply_rules(domain, rules, APPLY_CHANGE, &map, error);
}

static int set_main(int argc, char **argv)
{
    char **const operands = cli_only_operands(argc, argv, 3, argc, "DOMAIN CLASS key=value...");
    struct domain domain;
    struct rules_error error;

    if (!cli_open_domain(operands[0], &domain))
        return EXIT_FAILURE;

    struct rules *const rules = cli_new_rules();
    const bool changed = change(&domain, rules, operands + 1, &error);

    rules_free(rules);
    domain_close(&domain);
    return changed ? EXIT_SUCCESS : cli_fail("%s (nothing was changed)", error.message);
}

const struct subcommand set_command = {
    "set",
    "change a class in a running domain",
    "usage: rwsched set DOMAIN CLASS key=value...\n\n"
    "The keys are those of a class line. They apply at once, to waiting requests too.\n\n"
    "Examples:\n"
    "  rwsched set host background wbps=50M shares=20\n"
    "  rwsched set host background wbps=max\n",
    set_main,
};
