#include "cli/cli.h"

#include "rules/load.h"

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
