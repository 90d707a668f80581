#include "cli/cli.h"

#include "cli/trial.h"
#include "inspect/fitness.h"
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

        cli_print_word("class ", rules->classes[rule->class_id].name);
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
        printf("match");
        cli_print_conditions(&rules->matches[i], 0);
        cli_print_word(" class=", rules->matches[i].class_name);
        puts("");
    }
    if (rules->options.given != 0)
        cli_print_statement("", "option", &option_keys, &rules->options);
}

static bool print_finding(const char *topic, const char *problem, const char *otherwise)
{
    printf("%-10s %s: %s\n", topic, problem != NULL ? "no" : "yes",
           problem != NULL ? problem : otherwise);
    return problem == NULL;
}

static int check_place(const char *path)
{
    struct text disks = TEXT_OF_SIZE(1024);
    struct location location;
    const char *problem = storage_locate_name(path, &location);

    if (problem != NULL)
        return cli_fail("%s: %s", path, problem);
    problem = fitness_of_counters(path, &location);
    fitness_name_disks(&disks, &location);
    printf("%-10s %s\n", "disks", disks.data);

    bool works = print_finding("counters", problem, "a job can yield to others there");

    works &=
        print_finding("page cache", fitness_of_cache(&location), "it can be paced and dropped");
    print_finding("tracing", fitness_of_tracing(false),
                  "a job's Go and static programs can be held");
    print_finding("attaching", fitness_of_tracing(true),
                  "'rwsched nice -p' can hold a running process");
    return works ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int check_main(int argc, char **argv)
{
    static const struct option options[] = {
        {"trial", no_argument, NULL, 't'}, {"flood", no_argument, NULL, 'f'}, {NULL, 0, NULL, 0}};
    struct membership membership;
    struct stat status = {0};
    int mode = 0;

    for (int option; (option = cli_next_option(argc, argv, "", options)) != -1;)
        mode = option;

    const char *const path = cli_operands(argc, argv, 1, 1, "a DIRECTORY or a FILE")[0];

    if (mode == 'f')
        return trial_flood(path);
    stat(path, &status);
    if (mode == 't' && !S_ISDIR(status.st_mode))
        return cli_fail("%s is no directory, which a trial needs", path);
    if (!S_ISDIR(status.st_mode) && !S_ISBLK(status.st_mode)) {
        /* Applying them also finds missing devices, and too many. */
        cli_try_rules(&membership, &(struct rule_sources){.file = path});
        print_rules(membership.rules);
        return EXIT_SUCCESS;
    }

    const int verdict = check_place(path);

    return mode == 't' ? trial_run(path) | verdict : verdict;
}

const struct subcommand check_command = {
    .name = "check",
    .summary = "say whether it works in a directory, or validate a rules file",
    .help = "usage: rwsched check [--trial] DIRECTORY\n"
            "       rwsched check FILE\n\n"
            "The status is 1 if a job could not yield in DIRECTORY, or if the rules in FILE\n"
            "have an error. Good rules are printed as they were understood.\n\n"
            "  --trial   flood the disk for 6 s, and time commits with and without 'nice'\n\n"
            "Example:\n"
            "  rwsched check /var/lib/postgresql\n",
    .run = check_main,
};
