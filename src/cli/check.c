#include "cli/cli.h"

#include "job/membership.h"
#include "rules/condition.h"
#include "rules/keys.h"

static void print_classes(const struct rules *rules)
{
    for (size_t id = CLASS_FOREGROUND; id < rules->class_count; id++) {
        struct settings settings = rules->classes[id].settings;

        if (!settings_has(&settings, CLASS_SHARES))
            settings_put(&settings, CLASS_SHARES, builtin_class_shares(id));
        cli_print_statement("class ", rules->classes[id].name, &class_keys, &settings);
    }
    for (size_t i = 0; i < rules->device_limit_count; i++) {
        const struct device_limit_rule *const rule = &rules->device_limits[i];

        printf("class ");
        cli_print_word(rules->classes[rule->class_id].name);
        cli_print_statement(" device=", rule->where, &class_keys, &rule->settings);
    }
}

static void print_rules(const struct rules *rules)
{
    for (size_t i = 0; i < rules->device_count; i++)
        cli_print_statement("device ", rules->devices[i].where, &device_keys,
                            &rules->devices[i].settings);
    print_classes(rules);
    for (size_t i = 0; i < rules->match_count; i++) {
        const struct match_rule *const match = &rules->matches[i];

        printf("match");
        for (size_t j = 0; j < match->condition_count; j++) {
            printf(" %s=", condition_names[match->conditions[j].kind]);
            cli_print_word(match->conditions[j].text);
        }
        printf(" class=");
        cli_print_word(match->class_name);
        puts("");
    }
    if (rules->options.given != 0)
        cli_print_statement("option", NULL, &option_keys, &rules->options);
}

static int check_main(int argc, char **argv)
{
    const struct rule_sources sources = {.file = cli_only_operands(argc, argv, 1, 1, "a FILE")[0]};
    struct membership membership;
    struct rules_error error;

    /* Applying them to a scheduler of our own also finds missing devices, and too many. */
    if (!membership_begin(&membership, &sources, (struct domain_choice){0}, &error))
        return cli_fail("%s", error.message);
    print_rules(membership.rules);
    membership_end(&membership);
    return EXIT_SUCCESS;
}

const struct subcommand check_command = {
    .name = "check",
    .summary = "validate a rules file, and print it as understood",
    .help = "usage: rwsched check FILE\n\n"
            "The status is 1 if the rules have an error.\n\n"
            "Example:\n"
            "  rwsched check db.rules\n",
    .run = check_main,
};
