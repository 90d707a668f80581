#include "rules/condition.h"

#include "rules/keys.h"

#include <unistd.h>

/* "class" is no condition, but belongs among the names that a misspelling is compared with. */
const char *const condition_names[] = {
    [IF_PATH] = "path",
    [IF_FD] = "fd",
    [IF_DIRECT] = "direct",
    [IF_PROCESS] = "process",
    [IF_ENV] = "env",
    [IF_OP] = "op",
    [IF_SIZE] = "size",
    [IF_THREAD] = "thread",
    [IF_TITLE] = "title",
    [CONDITION_KINDS] = "class",
    NULL,
};

const char *const operation_names[] = {
    [OP_READ] = "read",
    [OP_WRITE] = "write",
    [OP_SYNC] = "sync",
    NULL,
};

static bool parse_bound(const char *text, size_t length, enum value_kind kind, uint64_t *bound)
{
    struct text copy = TEXT_OF_SIZE(48);

    text_add_bytes(&copy, text, length);
    return length == 0 || (!copy.overflowed && value_parse(kind, copy.data, bound));
}

static bool parse_range(struct condition *condition, enum value_kind kind, const char *example,
                        struct origin origin, struct rules_error *error)
{
    const char *const text = condition->text;
    const char *const name = condition_names[condition->kind];
    const size_t first_length = strcspn(text, "-");
    const char *const second = text[first_length] == '-' ? text + first_length + 1 : text;

    condition->most = UINT64_MAX;
    if (strcmp(text, "-") == 0 || !parse_bound(text, first_length, kind, &condition->least) ||
        !parse_bound(second, strlen(second), kind, &condition->most))
        return rules_fail(error, origin, "cannot read %s=%.80s; write it as %s", name, text,
                          example);
    if (condition->least > condition->most)
        return rules_fail(error, origin, "%s=%.80s runs backwards; put the smaller end first", name,
                          text);
    return true;
}

static bool parse_operations(struct condition *condition, struct origin origin,
                             struct rules_error *error)
{
    const char *list = condition->text;
    size_t operation;

    do {
        struct text name = TEXT_OF_SIZE(48);

        text_add_list_item(&name, &list);
        if (!keys_choose("operation", name.data, operation_names, origin, &operation, error))
            return false;
        condition->least |= 1U << operation;
    } while (*list != '\0' || list[-1] == ',');
    return true;
}

_Static_assert(MAX_WORD <= PATH_MAX, "any start of a glob fits in a real_start");

/* Brings `known` up to date for the longest start of the glob that exists. Rules tend to share
 * their folders, so it goes on from the last one where it can. */
static void find_real_start(struct real_start *known, const char *glob)
{
    const size_t literal_length = strcspn(glob, "*?[\\");
    size_t length = strlen(known->literal);

    if (length > literal_length || strncmp(known->literal, glob, length) != 0 ||
        (glob[length] != '/' && glob[length] != '\0'))
        length = 0;

    const size_t known_length = length;

    /* From the root down, so that a long path which does not exist costs one look. */
    for (size_t end = length + 1; end <= literal_length; end++) {
        known->literal[end - 1] = glob[end - 1];
        known->literal[end] = '\0';
        if (glob[end] != '/' && glob[end] != '\0')
            continue;
        if (access(known->literal, F_OK) != 0)
            break;
        length = end;
    }
    known->literal[length] = '\0';
    if (length != known_length && realpath(known->literal, known->real) == NULL)
        known->literal[0] = '\0';
}

/* The kernel reports a file's real path, so follow the links in the glob's literal start. */
static bool resolve_links(struct rules *rules, struct condition *condition)
{
    const char *const glob = condition->text;
    const char *const real = rules->last_start.real;

    find_real_start(&rules->last_start, glob);

    const size_t length = strlen(rules->last_start.literal);

    if (length == 0 || strcmp(rules->last_start.literal, real) == 0)
        return true;

    const size_t size = 2 * strlen(real) + strlen(glob + length) + 1;
    char *const buffer = rules_allocate(rules, size);

    if (buffer == NULL)
        return false;

    struct text resolved = text_over(buffer, size);

    for (const char *letter = strcmp(real, "/") == 0 ? "" : real; *letter != '\0'; letter++) {
        text_add(&resolved, strchr("*?[\\", *letter) != NULL ? "\\" : "");
        text_add_bytes(&resolved, letter, 1);
    }
    text_add(&resolved, glob + length);
    condition->resolved = buffer;
    return true;
}

static bool parse_path(struct rules *rules, struct condition *condition, struct origin origin,
                       struct rules_error *error)
{
    const char *const glob = condition->text;

    if (strchr(glob, '/') == NULL)
        return true;
    if (strchr("/*?[", glob[0]) == NULL)
        return rules_fail(error, origin,
                          "path=%.200s can never match an absolute path; start it with / or */",
                          glob);
    if (glob[strlen(glob) - 1] == '/')
        return rules_fail(error, origin,
                          "path=%.200s names a directory; for the files in it, end it with /*",
                          glob);
    return resolve_links(rules, condition) || rules_fail_memory(error, origin);
}

bool condition_parse(struct rules *rules, struct word word, struct origin origin,
                     struct condition *condition, struct rules_error *error)
{
    static const char *const no_yes[] = {"no", "yes", NULL};
    size_t kind;

    if (!keys_choose("condition", word.key, condition_names, origin, &kind, error))
        return false;
    *condition = (struct condition){.kind = (enum condition_kind)kind,
                                    .text = word.value,
                                    .resolved = "",
                                    .text_hash = text_hash(0, word.value)};
    switch (condition->kind) {
    case IF_PATH:
        return parse_path(rules, condition, origin, error);
    case IF_FD:
        return parse_range(condition, VALUE_COUNT, "3 or 3-9", origin, error);
    case IF_SIZE:
        return parse_range(condition, VALUE_BYTES, "4K-1M, 128K- or -16K", origin, error);
    case IF_OP:
        return parse_operations(condition, origin, error);
    case IF_DIRECT:
        return keys_choose("'direct' value", word.value, no_yes, origin, &condition->least, error);
    case IF_ENV:
        return word.value[0] != '=' ||
               rules_fail(error, origin, "env= names no variable; write env=NAME or env=NAME=GLOB");
    default:
        return true;
    }
}

static bool path_fits(const struct condition *condition, const char *path)
{
    const char *const last_slash = strrchr(path, '/');

    if (strchr(condition->text, '/') == NULL && last_slash != NULL)
        path = last_slash + 1;
    return glob_matches(condition->text, path) ||
           (condition->resolved[0] != '\0' && glob_matches(condition->resolved, path));
}

static bool environment_fits(const char *wanted, char *const *environment)
{
    const size_t length = strcspn(wanted, "=");

    for (; environment != NULL && *environment != NULL; environment++) {
        if (strncmp(*environment, wanted, length) != 0 || (*environment)[length] != '=')
            continue;

        const char *const value = *environment + length + 1;

        return value[0] != '\0' &&
               (wanted[length] == '\0' || glob_matches(wanted + length + 1, value));
    }
    return false;
}

static bool in_range(const struct condition *condition, uint64_t value)
{
    return value >= condition->least && value <= condition->most;
}

static bool fits(const struct condition *condition, const struct file_facts *file,
                 const struct call_facts *call)
{
    switch (condition->kind) {
    case IF_PATH:
        return file == NULL || path_fits(condition, file->path);
    case IF_FD:
        return file == NULL || (file->fd >= 0 && in_range(condition, (uint64_t)file->fd));
    case IF_DIRECT:
        return file == NULL || file->is_direct == (condition->least != 0);
    case IF_PROCESS:
        return file == NULL || glob_matches(condition->text, file->program_names[0]) ||
               glob_matches(condition->text, file->program_names[1]);
    case IF_ENV:
        return file == NULL || environment_fits(condition->text, file->environment);
    case IF_OP:
        return call == NULL || (condition->least & (1U << call->operation)) != 0;
    case IF_SIZE:
        return call == NULL || in_range(condition, call->size);
    default:
        return call == NULL ||
               glob_matches(condition->text,
                            condition->kind == IF_THREAD ? call->thread_name() : call->title);
    }
}

bool match_fits(const struct match_rule *match, const struct file_facts *file,
                const struct call_facts *call)
{
    for (size_t i = 0; i < match->condition_count; i++) {
        if (!fits(&match->conditions[i], file, call))
            return false;
    }
    return true;
}
