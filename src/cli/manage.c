#include "cli/cli.h"
#include "domain/trust.h"
#include "inspect/procfs.h"
#include "job/membership.h"
#include "os/clock.h"
#include "os/log.h"
#include "os/system.h"
#include "rules/load.h"
#include "rules/parse.h"

#include <errno.h>
#include <signal.h>
#include <unistd.h>

static void warn_of_own_terms(const struct domain *domain, uint16_t class_id, uint32_t keys)
{
    for (struct report_job job = {.position = 0}; report_next_job(domain, &job);) {
        struct text text = TEXT_OF_SIZE(256);

        job.settings.given &= keys;
        keys_format(&text, &class_keys, &job.settings);
        if (job.class_id == class_id && text.length != 0)
            log_line(LOG_WARN, "job %d was started with%s, which still holds for it", (int)job.pid,
                     text.data);
    }
}

static bool read_keys(struct rules *rules, char **words, struct rules_error *error)
{
    const struct origin origin = {"set", 0};
    struct text keys = TEXT_OF_SIZE(8 * KIB);
    uint16_t class_id;

    for (char **word = words + 1; *word != NULL; word++)
        text_printf(&keys, "%s ", *word);
    if (keys.overflowed)
        return rules_fail(error, origin, "the keys are too long; set fewer at once");
    return rules_need_class(rules, words[0], origin, &class_id, error) &&
           rules_parse_class_keys(rules, &rules->classes[class_id], keys.data, "set", error);
}

/* The operands are the domain, and then a class with its keys or a file. Returns the status. */
static int change_domain(char **operands, enum apply_mode mode)
{
    struct rules *const rules = cli_new_rules();
    struct domain domain;
    struct rules_error error;
    struct address address;
    struct class_map map;

    if (!cli_try_domain(operands[0], &domain, &address, &error))
        return cli_fail("%s", error.message);
    if (!apply_import_classes(&domain, rules, &error) ||
        !(mode == APPLY_CHANGE
              ? read_keys(rules, operands + 1, &error)
              : rules_load(rules, &(struct rule_sources){.file = operands[1]}, &error)))
        return cli_fail("%s (nothing was changed)", error.message);
    /* Not to be left half done by an impatient Ctrl-C. */
    os_block_signals(NULL);
    if (mode == APPLY_RELOAD)
        trust_vouch(&domain, address.path, rules);
    if (!apply_rules(&domain, rules, mode, &map, &error))
        return cli_fail("%s (nothing was changed)", error.message);
    if (domain.is_named)
        marker_note_change(address.path);
    for (size_t id = CLASS_FOREGROUND; mode == APPLY_CHANGE && id < rules->class_count; id++)
        warn_of_own_terms(&domain, map.ids[id], rules->classes[id].settings.given);
    return EXIT_SUCCESS;
}

static int set_main(int argc, char **argv)
{
    return change_domain(cli_only_operands(argc, argv, 3, argc, "DOMAIN CLASS key=value..."),
                         APPLY_CHANGE);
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

static int reload_main(int argc, char **argv)
{
    return change_domain(cli_only_operands(argc, argv, 2, 2, "DOMAIN FILE"), APPLY_RELOAD);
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

static void await_release(pid_t tracer)
{
    for (const uint64_t deadline = os_now() + 2 * SECOND;
         tracer > 0 && kill(tracer, 0) == 0 && os_now() < deadline;)
        os_sleep(MILLISECOND);
}

/* Several may have one tracer, so all are found before any is ended. */
static int let_go(const pid_t *pids, size_t count)
{
    static pid_t tracers[MOST_PIDS];
    int status = EXIT_SUCCESS;

    for (size_t i = 0; i < count; i++)
        tracers[i] = procfs_our_tracer(pids[i]);
    for (size_t i = 0; i < count; i++) {
        if (tracers[i] == 0)
            status = cli_fail("process %d is held by no tracer of ours", pids[i]);
        else if (kill(tracers[i], SIGTERM) != 0 && errno != ESRCH)
            status = cli_fail("cannot end the tracer of process %d: %s", pids[i], strerror(errno));
        await_release(tracers[i]);
    }
    return status;
}

static int remove_main(int argc, char **argv)
{
    static const struct option options[] = {{"pid", required_argument, NULL, 'p'},
                                            {NULL, 0, NULL, 0}};
    static pid_t pids[MOST_PIDS];
    size_t count = 0;

    while (cli_next_option(argc, argv, "p:", options) == 'p')
        count = cli_add_pids(argv, pids, count);
    if (count != 0) {
        cli_operands(argc, argv, 0, 0, "");
        return let_go(pids, count);
    }

    const char *const name = cli_operands(argc, argv, 1, 1, "a DOMAIN")[0];
    struct domain domain;
    struct address address;
    struct rules_error why;

    if (!shared_address(name, NULL, &address, &why))
        return cli_fail("%s", why.message);
    /* A name can only mean one of ours, however damaged. A path could be anybody's data. */
    if (name[0] == '/' && access(name, F_OK) == 0 && !shared_is_region(name))
        return cli_fail("%s is not a domain, so it stays; use rm if you mean it", name);
    const bool is_open = cli_try_domain(name, &domain, NULL, &why);
    const int error = (int)-membership_remove_domain(address.path);

    for (size_t i = 0; is_open && error == 0 && i < MAX_LEDGERS; i++) {
        if (domain.region->ledgers[i].is_attached)
            await_release(domain.region->ledgers[i].tracer);
    }

    if (error == 0)
        return EXIT_SUCCESS;
    if (error == ENOENT)
        return cli_fail("domain '%s': it does not exist; 'rwsched list' shows those that do", name);
    return cli_fail("domain '%s': cannot remove it: %s", name, strerror(error));
}

const struct subcommand remove_command = {
    .name = "remove",
    .summary = "remove a domain, or let go of a process",
    .help = "usage: rwsched remove DOMAIN\n"
            "       rwsched remove -p PID...\n\n"
            "Processes that were taken with -p are let go. Other members go on sharing the\n"
            "domain, and the next program to name it makes a new one.\n\n"
            "Example:\n"
            "  rwsched remove host\n",
    .run = remove_main,
};

static void print_domain(const char *name)
{
    struct rules_error why;
    struct domain domain;
    struct summary summary;

    cli_print("%s", name);
    putchar('\t');
    if (!cli_try_domain(name, &domain, NULL, &why)) {
        const char *const cause = strstr(why.message, "': ");

        cli_print("%s\n", cause != NULL ? cause + strlen("': ") : why.message);
        return;
    }

    const uint64_t age = subtract_or_zero(os_now(), domain.region->header.created_at) / SECOND;

    summary_of_all(&summary, &domain.region->counters);
    printf("up %lu:%02lu:%02lu, %s read, %s written\n", age / 3600, age / 60 % 60, age % 60,
           figure_of_size(summary.directions[DIR_READ].bytes).text,
           figure_of_size(summary.directions[DIR_WRITE].bytes).text);
    shared_close(&domain);
}

static int list_main(int argc, char **argv)
{
    cli_only_operands(argc, argv, 0, 0, "");

    for (const char *const *name = cli_domain_names(); *name != NULL; name++)
        print_domain(*name);
    return EXIT_SUCCESS;
}

const struct subcommand list_command = {
    .name = "list",
    .summary = "list the domains on this machine",
    .help =
        "usage: rwsched list\n\n"
        "Prints each domain's name, a tab, and its age and traffic or why it cannot be used.\n\n"
        "Example:\n"
        "  rwsched list | cut -f 1\n",
    .run = list_main,
};
