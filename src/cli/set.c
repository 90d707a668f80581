#include "cli/cli.h"

#include "rules/parse.h"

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
