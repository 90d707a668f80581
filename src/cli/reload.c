#include "cli/cli.h"

#include "domain/apply.h"
#include "rules/load.h"

#include <signal.h>

static bool reload(struct domain *domain, struct rules *rules, const char *file,
                   struct rules_error *error)
{
    struct class_map map;
    sigset_t all;

    if (!apply_lend_classes(domain, rules, error) ||
        !rules_load(rules, &(struct rule_sources){.file = file}, error))
        return false;

    /* Not to be left half done by an impatient Ctrl-C. */
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    return apply_rules(domain, rules, APPLY_RELOAD, &map, error);
}

static int reload_main(int argc, char **argv)
{
    char **const operands = cli_only_operands(argc, argv, 2, 2, "DOMAIN FILE");
    struct domain domain;
    struct rules_error error;

    if (!cli_open_domain(operands[0], &domain))
        return EXIT_FAILURE;

    struct rules *const rules = cli_new_rules();
    const bool reloaded = reload(&domain, rules, operands[1], &error);

    rules_free(rules);
    domain_close(&domain);
    return reloaded ? EXIT_SUCCESS : cli_fail("%s (nothing was changed)", error.message);
}

const struct subcommand reload_command = {
    "reload",
    "replace the rules of a running domain",
    "usage: rwsched reload DOMAIN FILE\n\n"
    "Open files are classified again. Classes that members added when they joined\n"
    "stay as they are, unless FILE names them. A bad file changes nothing.\n\n"
    "Example:\n"
    "  rwsched reload host db.rules\n",
    reload_main,
};
