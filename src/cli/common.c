/* Memory, printing and domains, for all subcommands. */
#include "cli/cli.h"

#include "domain/catalog.h"
#include "domain/trust.h"
#include "job/marker.h"
#include "job/membership.h"
#include "os/log.h"
#include "report/report.h"
#include "rules/keys.h"
#include "rules/load.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <unistd.h>

static void *require_memory(void *memory)
{
    if (memory == NULL)
        exit(cli_fail("out of memory"));
    return memory;
}

void *cli_allocate(size_t size)
{
    return require_memory(calloc(1, size));
}

struct rules *cli_new_rules(void)
{
    return require_memory(rules_new());
}

void cli_print_text(const char *string)
{
    const size_t size = 4 * strlen(string) + 1;
    struct text text = text_over(cli_allocate(size), size);

    text_add_printable(&text, string);
    (void)fputs(text.data, stdout);
    free(text.data);
}

void cli_print_word(const char *string)
{
    bool is_plain = string[0] != '\'';

    /* Beyond ASCII there are blanks too. */
    for (const char *letter = string; *letter != '\0'; letter++)
        is_plain &= *letter > ' ' && *letter <= '~' && strchr(";#=", *letter) == NULL;
    (void)fputs(is_plain ? "" : "\"", stdout);
    cli_print_text(string);
    (void)fputs(is_plain ? "" : "\"", stdout);
}

void cli_print_statement(const char *keyword, const char *subject, const struct key_table *table,
                         const struct settings *settings)
{
    char buffer[512];
    struct text keys = text_over(buffer, sizeof buffer);

    keys_format(&keys, table, settings);
    (void)fputs(keyword, stdout);
    if (subject != NULL)
        cli_print_word(subject);
    puts(buffer);
}

bool cli_try_domain(const char *name, struct domain *domain, struct address *address,
                    struct rules_error *why)
{
    if (!shared_address(name, rules_getenv("RWSCHED_GROUP"), address, why))
        return false;
    address->is_administered = true;
    return shared_open(domain, address, why) == SHARED_OK;
}

bool cli_open_domain(const char *name, struct domain *domain)
{
    struct address address;
    struct rules_error why;

    if (cli_try_domain(name, domain, &address, &why))
        return true;
    cli_fail("%s", why.message);
    return false;
}

static int is_domain(const struct dirent *entry)
{
    return strncmp(entry->d_name, SHARED_PREFIX, strlen(SHARED_PREFIX)) == 0;
}

/* Its monitor may have been killed, or be about to remove it. */
static bool remove_if_abandoned(const char *name)
{
    struct address address;
    struct rules_error why;

    if (!shared_is_private(name) || !shared_address(name, NULL, &address, &why))
        return false;

    const int fd = open(address.path, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);

    if (fd < 0)
        return errno == ENOENT;

    const bool is_removed =
        !shared_is_attended(fd, ANY_JOB) && membership_remove_domain(address.path) == 0;

    close(fd);
    return is_removed;
}

char **cli_domain_names(void)
{
    struct dirent **entries = NULL;
    const int found = scandir(SHARED_DIRECTORY, &entries, is_domain, alphasort);
    char **const names = cli_allocate((found > 0 ? (size_t)found + 1 : 1) * sizeof *names);
    size_t count = 0;

    for (int i = 0; i < found; i++) {
        const char *const name = entries[i]->d_name + strlen(SHARED_PREFIX);

        if (!remove_if_abandoned(name))
            names[count++] = require_memory(strdup(name));
        free(entries[i]);
    }
    free(entries);
    return names;
}

void cli_free_names(char **names)
{
    for (char **name = names; *name != NULL; name++)
        free(*name);
    free(names);
}

void cli_describe_class(struct text *text, struct region *region, size_t class_id)
{
    const struct io_class *const io_class = class_at(&region->control.scheduler, class_id);
    const struct settings *const given = &region->catalog.classes[checked_class(class_id)].settings;
    struct settings limits = {.given = 0};

    for (unsigned kind = 0; kind < LIMIT_KINDS; kind++) {
        if (io_class->limits.config.rate[kind] != UNLIMITED)
            settings_put(&limits, kind, io_class->limits.config.rate[kind]);
    }
    text_printf(text, "shares=%u", (unsigned)io_class->shares);
    for (unsigned key = CLASS_YIELD; key <= CLASS_P99; key++) {
        /* Another member may have written anything there. */
        const uint64_t most = key == CLASS_YIELD ? 1 : UINT64_MAX;

        if (settings_has(given, key))
            settings_put(&limits, key, min_u64(given->value[key], most));
    }
    keys_format(text, &class_keys, &limits);
}

static void warn_of_own_terms(const struct domain *domain, uint16_t class_id, uint32_t keys)
{
    struct report_job job = {.position = 0};

    while (report_next_job(domain, &job)) {
        char buffer[256];
        struct text text = text_over(buffer, sizeof buffer);

        job.settings.given &= keys;
        keys_format(&text, &class_keys, &job.settings);
        if (job.class_id == class_id && text.length != 0)
            log_line(LOG_WARN, "job %d was started with%s, which still holds for it", (int)job.pid,
                     buffer);
    }
}

int cli_change_domain(char **operands,
                      bool (*read_rules)(struct rules *, char **, struct rules_error *),
                      enum apply_mode mode)
{
    struct domain domain;
    struct rules_error error;
    struct address address;
    struct class_map map;
    sigset_t all;

    if (!cli_try_domain(operands[0], &domain, &address, &error))
        return cli_fail("%s", error.message);

    struct rules *const rules = cli_new_rules();
    bool is_well =
        apply_import_classes(&domain, rules, &error) && read_rules(rules, operands + 1, &error);

    /* Not to be left half done by an impatient Ctrl-C. */
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    if (is_well && mode == APPLY_RELOAD)
        trust_vouch(&domain, address.path, rules);
    is_well = is_well && apply_rules(&domain, rules, mode, &map, &error);
    if (is_well && domain.is_named)
        marker_note_change(address.path);
    for (size_t id = CLASS_FOREGROUND; is_well && mode == APPLY_CHANGE && id < rules->class_count;
         id++)
        warn_of_own_terms(&domain, map.ids[id], rules->classes[id].settings.given);
    rules_free(rules);
    shared_close(&domain);
    return is_well ? EXIT_SUCCESS : cli_fail("%s (nothing was changed)", error.message);
}

pid_t cli_parse_pid(const char *word)
{
    char *end;
    const long pid = strtol(word, &end, 10);

    if (*end != '\0' || pid <= 0 || pid > INT_MAX)
        cli_usage_error("'%s' is no process ID; 'rwsched top' shows those", word);
    return (pid_t)pid;
}
