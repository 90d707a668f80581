#include "cli/cli.h"

#include "domain/disks.h"
#include "inspect/fitness.h"
#include "inspect/procfs.h"
#include "job/membership.h"
#include "os/clock.h"
#include "rules/condition.h"
#include "rules/keys.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <sys/sysmacros.h>
#include <unistd.h>

struct inquiry {
    struct membership membership;
    char path[PATH_MAX];
    dev_t disk;
    size_t device;
    const char *problem; /* that keeps buffered I/O from yielding; or NULL */
};

static void print_origin(struct origin origin)
{
    printf(" (");
    cli_print_text(origin.source);
    printf(origin.line != 0 ? ":%u)" : ")", origin.line);
}

static void print_value(enum value_kind kind, uint64_t value)
{
    char buffer[32];
    struct text text = text_over(buffer, sizeof buffer);

    value_format(&text, kind, value);
    printf("%s", buffer);
}

/* Whether a WHERE names a disk that shares our device. */
static bool covers(const struct inquiry *inquiry, const char *where)
{
    struct domain domain = inquiry->membership.domain;
    const struct layout *const layout = &domain.region->catalog.layout;

    while (*where != '\0') {
        char buffer[MAX_WORD];
        struct text item = text_over(buffer, sizeof buffer);
        dev_t disks[MAX_DEVICES];
        const char *problem;

        text_add_list_item(&item, &where);
        for (size_t i = disks_named(&domain, buffer, disks, ARRAY_LENGTH(disks), &problem);
             i-- > 0;) {
            if (layout_find(layout, disks[i]) == (int)inquiry->device)
                return true;
        }
    }
    return false;
}

static void explain_device(const struct inquiry *inquiry)
{
    const struct rules *const rules = inquiry->membership.rules;
    const struct settings *const settings =
        &inquiry->membership.domain.region->catalog.layout.devices[inquiry->device].settings;
    const struct device_rule *found = NULL;
    char buffer[512];
    struct text keys = text_over(buffer, sizeof buffer);

    for (size_t i = 0; i < rules->device_count; i++) {
        if (strcmp(rules->devices[i].where, "*") == 0 ? found == NULL
                                                      : covers(inquiry, rules->devices[i].where))
            found = &rules->devices[i];
    }
    keys_format(&keys, &device_keys, settings);
    printf("device  %u:%u%s", major(inquiry->disk), minor(inquiry->disk), buffer);
    if (found != NULL)
        print_origin(found->origin);
    puts(settings_has(settings, DEVICE_READ_IOPS)
             ? ""
             : ", with a model that is learnt when classes compete");
}

/* Only the path and the operation are known. Prints the lines that depend on more, and returns the
 * first that does not. */
static const struct match_rule *find_match(const struct inquiry *inquiry, enum operation operation)
{
    const struct rules *const rules = inquiry->membership.rules;
    const struct file_facts file = {.path = inquiry->path};
    const struct call_facts call = {.operation = operation};

    for (size_t i = 0; i < rules->match_count; i++) {
        const struct match_rule *const match = &rules->matches[i];
        bool may_fit = true;
        size_t unknowns = 0;

        for (size_t j = 0; j < match->condition_count; j++) {
            const struct match_rule single = {.conditions = &match->conditions[j],
                                              .condition_count = 1};

            if (match->conditions[j].kind == IF_PATH || match->conditions[j].kind == IF_OP)
                may_fit &= match_fits_file(&single, &file) && match_fits_call(&single, &call);
            else
                unknowns++;
        }
        if (may_fit && unknowns == 0)
            return match;
        if (!may_fit)
            continue;
        printf("  if");
        for (size_t j = 0; j < match->condition_count; j++) {
            if (match->conditions[j].kind == IF_PATH || match->conditions[j].kind == IF_OP)
                continue;
            printf(" %s=", condition_names[match->conditions[j].kind]);
            cli_print_word(match->conditions[j].text);
        }
        printf(": class ");
        cli_print_text(match->class_name);
        print_origin(match->origin);
        puts("");
    }
    return NULL;
}

/* Returns how many limits it printed. */
static size_t print_limits(const struct class_rule *owner, const struct settings *settings,
                           const struct origin *line, enum direction dir)
{
    size_t printed = 0;

    for (unsigned kind = 0; kind < LIMIT_KINDS; kind++) {
        struct limits only = {.config.burst = 0};

        only.config.rate[kind] = settings->value[kind];
        if (!limits_bind(&only, dir))
            continue;
        printf("  limit   %s=", class_keys.keys[kind].name);
        print_value(class_keys.keys[kind].kind, settings->value[kind]);
        printf(" on ");
        cli_print_text(owner->name);
        printf(line != NULL ? ", for this device" : "");
        print_origin(line != NULL ? *line : owner->origins[kind]);
        puts("");
        printed++;
    }
    return printed;
}

static void explain_limits(const struct inquiry *inquiry, uint16_t class_id, enum direction dir)
{
    const struct rules *const rules = inquiry->membership.rules;
    size_t printed = 0;

    for (uint16_t id = class_id; id != CLASS_ROOT; id = rules->classes[id].parent) {
        printed += print_limits(&rules->classes[id], &rules->classes[id].settings, NULL, dir);
        for (size_t i = 0; i < rules->device_limit_count; i++) {
            const struct device_limit_rule *const rule = &rules->device_limits[i];

            if (rule->class_id == id && covers(inquiry, rule->where))
                printed += print_limits(&rules->classes[id], &rule->settings, &rule->origin, dir);
        }
    }
    if (printed == 0)
        puts("  limit   none");
}

static void explain_cost(const struct inquiry *inquiry, const struct demand *demand)
{
    static const uint64_t sizes[] = {4 * KIB, 128 * KIB, MIB};
    struct scheduler *const scheduler = &inquiry->membership.domain.region->control.scheduler;
    const struct device *const device = device_at(scheduler, inquiry->device);
    const uint64_t part_size =
        control_part_size(&inquiry->membership.domain.region->control, demand, os_now());
    char buffer[160];
    struct text text = text_over(buffer, sizeof buffer);

    for (size_t i = 0; i < ARRAY_LENGTH(sizes); i++) {
        const struct ticket ticket = {(uint32_t)sizes[i], 1};

        text_printf(&text, "%s%s for ", i > 0 ? ", " : "",
                    figure_of_time(price_cost(&device->price, demand_direction(demand), ticket) /
                                   TOKENS_PER_NS)
                        .text);
        value_format(&text, VALUE_BYTES, sizes[i]);
    }
    if (device_config_has_model(&device->config))
        printf("  cost    %s\n", buffer);
    if (part_size != NO_SPLIT &&
        (!demand->is_write || device->config.max_request != PART_FROM_GOAL)) {
        printf("  parts   of at most ");
        print_value(VALUE_BYTES, part_size);
        puts("");
    }
}

static void explain_yielding(uint8_t flags, const char *problem)
{
    if (flags & CLASS_HAS_TARGET)
        puts("  counts  for a p99 target, to which the classes below yield");
    if ((flags & CLASS_DROPS) && problem == NULL)
        puts("  drops   from the page cache what it brought there");
    if ((flags & CLASS_FLOODS_YIELD) && problem != NULL)
        printf("  cannot  yield through the page cache: %s\n", problem);
    else if (flags & CLASS_YIELDS)
        puts("  yields  to all others on the disk");
    else if (flags & CLASS_FLOODS_YIELD)
        puts("  yields  when it streams through the page cache, since it is outranked");
}

static void explain_operation(const struct inquiry *inquiry, enum operation operation)
{
    const struct membership *const membership = &inquiry->membership;

    printf("\n%s\n", operation_names[operation]);

    const struct match_rule *const match = find_match(inquiry, operation);
    const uint16_t id = match != NULL ? match->class_id : membership->rules->default_class;
    const struct demand demand = {
        .class_id = membership->classes.ids[id],
        .device = (uint8_t)inquiry->device,
        .is_write = operation != OP_READ,
    };

    printf("  class   ");
    cli_print_text(membership->rules->classes[id].name);
    print_origin(match != NULL ? match->origin : (struct origin){.source = "no match line"});
    if (id == CLASS_BYPASS) {
        puts(", never delayed");
        return;
    }
    printf(
        ", %u shares\n",
        (unsigned)class_at(&membership->domain.region->control.scheduler, demand.class_id)->shares);
    explain_yielding(catalog_class_flags(membership->domain.region, demand.class_id),
                     inquiry->problem);
    if (operation != OP_SYNC)
        explain_cost(inquiry, &demand);
    explain_limits(inquiry, id, demand_direction(&demand));
}

/* A file that does not exist yet is explained as a new one in its directory. Returns a descriptor
 * of the one or the other. */
static int locate(char *given, char path[PATH_MAX])
{
    char directory[PATH_MAX];
    char copy[PATH_MAX];

    if (realpath(given, path) != NULL)
        return open(path, O_PATH | O_CLOEXEC);
    TEXT_JOIN(copy, given);
    if (errno != ENOENT || given[0] == '\0' || realpath(dirname(copy), directory) == NULL)
        return -1;
    text_join(path, PATH_MAX, strcmp(directory, "/") == 0 ? "" : directory, "/", basename(given),
              NULL);
    return open(directory, O_PATH | O_CLOEXEC);
}

static int explain(struct inquiry *inquiry, char *given)
{
    const int fd = locate(given, inquiry->path);
    struct stat status;

    if (fd < 0 || fstat(fd, &status) != 0)
        return cli_fail("cannot find %s: %s", given, strerror(errno));

    struct location location = storage_locate(fd, &status);
    const enum storage storage = location.storage;

    struct location below = location;

    inquiry->problem = fitness_of_counters(procfs_path(getpid(), "fd/", fd).text, &below);
    inquiry->problem = inquiry->problem != NULL ? inquiry->problem : fitness_of_cache(&below);
    close(fd);
    printf("path    ");
    cli_print_text(inquiry->path);
    puts(storage == STORAGE_NONE
             ? "\nis not a file on a disk or a block device, so its I/O is never delayed"
             : "");
    if (storage == STORAGE_NONE)
        return EXIT_SUCCESS;

    inquiry->disk = location.disk;

    const int device = disks_device_for(&inquiry->membership.domain, inquiry->disk);

    if (device == NO_ROOM)
        return cli_fail("the rules leave no room for its device, so its I/O is not scheduled");
    inquiry->device = (size_t)device;
    explain_device(inquiry);
    for (enum operation operation = OP_READ; operation < OPERATIONS; operation++)
        explain_operation(inquiry, operation);
    return EXIT_SUCCESS;
}

static int explain_main(int argc, char **argv)
{
    static const struct option options[] = {
        {"config", required_argument, NULL, 'c'},
        {"rules", required_argument, NULL, 'r'},
        {NULL, 0, NULL, 0},
    };
    struct rule_sources sources = rule_sources_from_environment();
    struct inquiry inquiry;
    struct rules_error error;

    for (int option; (option = cli_next_option(argc, argv, "c:r:", options)) != -1;) {
        *(option == 'c' ? &sources.file : &sources.text) = optarg;
        sources.file_is_optional &= option != 'c';
    }

    char *const given = cli_operands(argc, argv, 1, 1, "a PATH")[0];

    if (!membership_begin(&inquiry.membership, &sources, (struct domain_choice){0}, &error))
        return cli_fail("%s", error.message);

    const int status = explain(&inquiry, given);

    membership_end(&inquiry.membership);
    return status;
}

const struct subcommand explain_command = {
    .name = "explain",
    .summary = "show the device, class, cost and limits that a file's I/O gets",
    .help = "usage: rwsched explain [-c FILE] [-r RULES] PATH\n\n"
            "Without options, the rules are those that a program would get from this\n"
            "environment. Lines that depend on the program or the call are shown with 'if'.\n\n"
            "Example:\n"
            "  rwsched explain -c db.rules data/table.ibd\n",
    .run = explain_main,
};
