/* Memory, printing and domains, for all subcommands. */
#include "cli/cli.h"

#include "job/membership.h"
#include "rules/condition.h"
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

void cli_print(const char *format, ...)
{
    const bool ends_line = format[strlen(format) - 1] == '\n';
    struct text line = TEXT_OF_SIZE(4 * PATH_MAX);
    struct text printable = TEXT_OF_SIZE(16 * PATH_MAX);

    TEXT_ADD_FORMAT(&line, format);
    line.data[line.length - ends_line] = '\0';
    text_add_printable(&printable, line.data);
    printf("%s%s", printable.data, ends_line ? "\n" : "");
}

void cli_print_word(const char *before, const char *word)
{
    bool is_plain = word[0] != '\'';

    /* Beyond ASCII there are blanks too. */
    for (const char *letter = word; *letter != '\0'; letter++)
        is_plain &= *letter > ' ' && *letter <= '~' && strchr(";#=", *letter) == NULL;
    cli_print(is_plain ? "%s%s" : "%s\"%s\"", before, word);
}

void cli_print_conditions(const struct match_rule *match, unsigned left_out)
{
    for (const struct condition *it = match->conditions;
         it < match->conditions + match->condition_count; it++) {
        char key[16];

        if (!(left_out >> it->kind & 1))
            cli_print_word(TEXT_JOIN(key, " ", condition_names[it->kind], "=").data, it->text);
    }
}

void cli_print_statement(const char *keyword, const char *subject, const struct key_table *table,
                         const struct settings *settings)
{
    struct text keys = TEXT_OF_SIZE(512);

    keys_format(&keys, table, settings);
    cli_print_word(keyword, subject);
    puts(keys.data);
}

bool cli_try_domain(const char *name, struct domain *domain, struct address *address,
                    struct rules_error *why)
{
    struct address unwanted;

    address = address != NULL ? address : &unwanted;
    if (!shared_address(name, rules_getenv("RWSCHED_GROUP"), address, why))
        return false;
    address->is_administered = true;
    return shared_open(domain, address, why) == SHARED_OK;
}

bool cli_open_domain(const char *name, struct domain *domain)
{
    struct rules_error why;

    return cli_try_domain(name, domain, NULL, &why) || !cli_fail("%s", why.message);
}

void cli_try_rules(struct membership *membership, const struct rule_sources *sources)
{
    struct rules_error error;

    if (!membership_begin(membership, sources, (struct domain_choice){0}, &error))
        exit(cli_fail("%s", error.message));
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

static int is_domain(const struct dirent *entry)
{
    return strncmp(entry->d_name, SHARED_PREFIX, strlen(SHARED_PREFIX)) == 0 &&
           !remove_if_abandoned(entry->d_name + strlen(SHARED_PREFIX));
}

const char *const *cli_domain_names(void)
{
    static struct dirent **entries;
    static const char **names;
    const int found = scandir(SHARED_DIRECTORY, &entries, is_domain, alphasort);

    names = cli_allocate((found > 0 ? (size_t)found + 1 : 1) * sizeof *names);
    for (int i = 0; i < found; i++)
        names[i] = entries[i]->d_name + strlen(SHARED_PREFIX);
    return names;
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
