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

static struct membership membership;

/* What is being explained. */
static struct {
    char path[PATH_MAX];
    dev_t disk;
    size_t device;
    const char *problem; /* that keeps buffered I/O from yielding; or NULL */
} file;

static void print_origin(struct origin origin, const char *rest)
{
    cli_print(origin.line != 0 ? " (%s:%u)" : " (%s)", origin.source, origin.line);
    puts(rest);
}

/* Whether a WHERE names a disk that shares our device. */
static bool covers(const char *where)
{
    while (*where != '\0') {
        struct text item = TEXT_OF_SIZE(MAX_WORD);
        dev_t disks[MAX_DEVICES];
        const char *problem;

        text_add_list_item(&item, &where);
        for (size_t i =
                 disks_named(&membership.domain, item.data, disks, ARRAY_LENGTH(disks), &problem);
             i-- > 0;) {
            if (layout_find(&membership.domain.region->catalog.layout, disks[i]) ==
                (int)file.device)
                return true;
        }
    }
    return false;
}

static void explain_device(void)
{
    const struct rules *const rules = membership.rules;
    const struct settings *const settings =
        &membership.domain.region->catalog.layout.devices[file.device].settings;
    const struct device_rule *found = NULL;
    struct text keys = TEXT_OF_SIZE(512);

    for (size_t i = 0; i < rules->device_count; i++) {
        if (strcmp(rules->devices[i].where, "*") == 0 ? found == NULL
                                                      : covers(rules->devices[i].where))
            found = &rules->devices[i];
    }
    keys_format(&keys, &device_keys, settings);
    printf("device  %u:%u%s", major(file.disk), minor(file.disk), keys.data);
    const char *const model = settings_has(settings, DEVICE_READ_IOPS)
                                  ? ""
                                  : ", with a model that is learnt when classes compete";

    if (found != NULL)
        print_origin(found->origin, model);
    else
        puts(model);
}

/* Only the path and the operation are known. Prints the lines that depend on more, and returns the
 * first that does not. */
static const struct match_rule *find_match(enum operation operation)
{
    const struct rules *const rules = membership.rules;
    const unsigned known = 1U << IF_PATH | 1U << IF_OP;
    const struct file_facts facts = {.path = file.path};
    const struct call_facts call = {.operation = operation};

    for (size_t i = 0; i < rules->match_count; i++) {
        const struct match_rule *const match = &rules->matches[i];
        bool may_fit = true;
        size_t unknowns = 0;

        for (size_t j = 0; j < match->condition_count; j++) {
            const struct match_rule single = {.conditions = &match->conditions[j],
                                              .condition_count = 1};

            if (known >> match->conditions[j].kind & 1)
                may_fit &= match_fits(&single, &facts, &call);
            else
                unknowns++;
        }
        if (may_fit && unknowns == 0)
            return match;
        if (!may_fit)
            continue;
        printf("  if");
        cli_print_conditions(match, known);
        cli_print(": class %s", match->class_name);
        print_origin(match->origin, "");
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
        cli_print("  limit   %s=%s on %s%s", class_keys.keys[kind].name,
                  figure_of_value(class_keys.keys[kind].kind, settings->value[kind]).text,
                  owner->name, line != NULL ? ", for this device" : "");
        print_origin(line != NULL ? *line : owner->origins[kind], "");
        printed++;
    }
    return printed;
}

static void explain_limits(uint16_t class_id, enum direction dir)
{
    const struct rules *const rules = membership.rules;
    size_t printed = 0;

    for (uint16_t id = class_id; id != CLASS_ROOT; id = rules->classes[id].parent) {
        printed += print_limits(&rules->classes[id], &rules->classes[id].settings, NULL, dir);
        for (size_t i = 0; i < rules->device_limit_count; i++) {
            const struct device_limit_rule *const rule = &rules->device_limits[i];

            if (rule->class_id == id && covers(rule->where))
                printed += print_limits(&rules->classes[id], &rule->settings, &rule->origin, dir);
        }
    }
    if (printed == 0)
        puts("  limit   none");
}

static void explain_cost(const struct demand *demand)
{
    static const uint32_t sizes[] = {4 * KIB, 128 * KIB, MIB};
    struct control *const control = &membership.domain.region->control;
    const struct device *const device = device_at(&control->scheduler, file.device);
    const uint64_t part_size = control_part_size(control, demand, os_now());

    for (size_t i = 0; device_has_model(device) && i < ARRAY_LENGTH(sizes); i++) {
        const uint64_t cost =
            price_cost(&device->price, demand_direction(demand), (struct ticket){sizes[i], 1});

        printf(
            "%s%s for %s%s", i == 0 ? "  cost    " : "", figure_of_time(cost / TOKENS_PER_NS).text,
            figure_of_value(VALUE_BYTES, sizes[i]).text, i + 1 < ARRAY_LENGTH(sizes) ? ", " : "\n");
    }
    if (part_size != NO_SPLIT &&
        (!demand->is_write || device->config.max_request != PART_FROM_GOAL))
        printf("  parts   of at most %s\n", figure_of_value(VALUE_BYTES, part_size).text);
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

static void explain_operation(enum operation operation)
{
    struct region *const region = membership.domain.region;
    char shares[32];

    printf("\n%s\n", operation_names[operation]);

    const struct match_rule *const match = find_match(operation);
    const uint16_t id = match != NULL ? match->class_id : membership.rules->default_class;
    const struct demand demand = {.class_id = membership.classes.ids[id],
                                  .device = (uint8_t)file.device,
                                  .is_write = operation != OP_READ};

    TEXT_JOIN(shares, ", ",
              figure_of_number(class_at(&region->control.scheduler, demand.class_id)->shares).text,
              " shares");
    cli_print("  class   %s", membership.rules->classes[id].name);
    print_origin(match != NULL ? match->origin : (struct origin){.source = "no match line"},
                 id == CLASS_BYPASS ? ", never delayed" : shares);
    if (id == CLASS_BYPASS)
        return;
    explain_yielding(catalog_class_flags(region, demand.class_id), file.problem);
    if (operation != OP_SYNC)
        explain_cost(&demand);
    explain_limits(id, demand_direction(&demand));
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

static int explain(char *given)
{
    const int fd = locate(given, file.path);
    struct stat status;

    if (fd < 0 || fstat(fd, &status) != 0)
        return cli_fail("cannot find %s: %s", given, strerror(errno));

    struct location location = storage_locate(fd, &status);

    struct location below = location;

    file.problem = fitness_of_counters(procfs_path(getpid(), "fd/", fd).text, &below);
    file.problem = file.problem != NULL ? file.problem : fitness_of_cache(&below);
    close(fd);
    cli_print("path    %s\n", file.path);
    if (location.storage == STORAGE_NONE) {
        puts("is not a file on a disk or a block device, so its I/O is never delayed");
        return EXIT_SUCCESS;
    }
    file.disk = location.disk;

    const int device = disks_device_for(&membership.domain, file.disk);

    if (device == NO_ROOM)
        return cli_fail("the rules leave no room for its device, so its I/O is not scheduled");
    file.device = (size_t)device;
    explain_device();
    for (enum operation operation = OP_READ; operation < OPERATIONS; operation++)
        explain_operation(operation);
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

    for (int option; (option = cli_next_option(argc, argv, "c:r:", options)) != -1;) {
        *(option == 'c' ? &sources.file : &sources.text) = optarg;
        sources.file_is_optional &= option != 'c';
    }

    char *const given = cli_operands(argc, argv, 1, 1, "a PATH")[0];

    cli_try_rules(&membership, &sources);
    return explain(given);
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
