#include "job/heritage.h"

#include "domain/job.h"
#include "os/program.h"
#include "os/system.h"

#define MARKER_VARIABLE "RWSCHED_ADDED"
#define PRELOAD_VARIABLE "LD_PRELOAD"

/* The marker has a bit for each name, and then these. */
enum {
    ADDED_PRELOAD = 1 << HERITAGE_VARIABLES,
    EXTENDED_PRELOAD = ADDED_PRELOAD << 1,
    /* An environment with one of the first so many names has settings of its own. */
    DECISIVE_NAMES = 7,
};

static const char *const names[HERITAGE_VARIABLES] = {
    COMMAND_VARIABLE,   "RWSCHED_DOMAIN", "RWSCHED_CONFIG", "RWSCHED_RULES",
    "RWSCHED_CLASS",    "RWSCHED_LIMIT",  "RWSCHED_YIELD",  JOB_VARIABLE,
    SUPERVISE_VARIABLE, "RWSCHED_GROUP",  "RWSCHED_LOG",    "RWSCHED_STRICT",
};

static bool is_named(const char *variable, const char *name)
{
    return variable != NULL && strncmp(variable, name, strlen(name)) == 0 &&
           variable[strlen(name)] == '=';
}

/* The last, as for the loader. */
static char *find_variable(char *const *environment, const char *name)
{
    char *found = NULL;

    for (; environment != NULL && *environment != NULL; environment++)
        found = is_named(*environment, name) ? *environment : found;
    return found;
}

const char *heritage_find(char *const *environment, const char *name)
{
    const char *const variable = find_variable(environment, name);

    return variable != NULL ? variable + strlen(name) + 1 : NULL;
}

const char *heritage_value(const struct heritage *heritage, char *const *environment,
                           const char *name)
{
    const char *value = heritage_find(environment, name);

    for (size_t i = 0; value == NULL && i < HERITAGE_VARIABLES; i++)
        value = is_named(heritage->variables[i], name) ? heritage->variables[i] + strlen(name) + 1
                                                       : NULL;
    return value;
}

bool heritage_keep(struct heritage *heritage, const char *library)
{
    size_t size = 1;

    for (size_t i = 0; i < HERITAGE_VARIABLES; i++) {
        heritage->variables[i] = find_variable(environ, names[i]);
        size += heritage->variables[i] != NULL ? strlen(heritage->variables[i]) + 1 : 0;
    }

    char *room = os_map(size);
    const bool has_room = room != NULL;

    for (size_t i = 0; i < HERITAGE_VARIABLES; i++) {
        const char *const variable = heritage->variables[i];

        heritage->variables[i] = has_room && variable != NULL ? room : NULL;
        if (heritage->variables[i] != NULL)
            room = stpcpy(room, variable) + 1;
    }
    heritage->library = library;
    program_start();
    return has_room;
}

static bool was_added(const char *variable, uint64_t added)
{
    for (size_t i = 0; i < HERITAGE_VARIABLES; i++) {
        if ((added >> i & 1) && is_named(variable, names[i]))
            return true;
    }
    return is_named(variable, MARKER_VARIABLE) ||
           ((added & ADDED_PRELOAD) && is_named(variable, PRELOAD_VARIABLE));
}

/* In place, since main is given the same array. */
void heritage_hide(void)
{
    const char *const marker = heritage_find(environ, MARKER_VARIABLE);

    if (marker == NULL)
        return;

    const uint64_t added = text_read_number(marker);
    char *const preload = find_variable(environ, PRELOAD_VARIABLE);
    char *const ours = preload != NULL ? strrchr(preload, ':') : NULL;
    size_t kept = 0;

    if ((added & EXTENDED_PRELOAD) && ours != NULL)
        *ours = '\0';
    for (size_t i = 0; environ[i] != NULL; i++) {
        char *const variable = environ[i];

        environ[i] = NULL;
        if (!was_added(variable, added))
            environ[kept++] = variable;
    }
}

void heritage_anchor_config(void)
{
    static const char prefix[] = "RWSCHED_CONFIG=";
    static char anchored[sizeof prefix + PATH_MAX];

    for (char **variable = environ; variable != NULL && *variable != NULL; variable++) {
        if (!is_named(*variable, "RWSCHED_CONFIG"))
            continue;

        const char *const path = *variable + strlen(prefix);
        char directory[PATH_MAX] = "";

        os_syscall(SYS_getcwd, (long)directory, sizeof directory);
        if (path[0] != '/' && path[0] != '\0' && directory[0] == '/' &&
            !TEXT_JOIN(anchored, prefix, directory, "/", path).overflowed)
            *variable = anchored;
        return;
    }
}

size_t heritage_preload_size(const struct heritage *heritage, char *const *environment)
{
    const char *const theirs = find_variable(environment, PRELOAD_VARIABLE);

    return min_u64(strlen(theirs != NULL ? theirs : PRELOAD_VARIABLE) +
                       strlen(heritage->library != NULL ? heritage->library : "") + 2,
                   PATH_MAX);
}

static void remove_library(char *const *environment, size_t size, struct additions *additions)
{
    const char *const theirs = find_variable(environment, PRELOAD_VARIABLE);
    struct text text = text_join(additions->preload, size, PRELOAD_VARIABLE "=", NULL);

    for (const char *rest = theirs + text.length; *(rest += strspn(rest, ": ")) != '\0';) {
        const size_t length = strcspn(rest, ": ");

        if (memmem(rest, length, "librwsched.", strlen("librwsched.")) == NULL) {
            text_add(&text, text.length > sizeof PRELOAD_VARIABLE ? ":" : "");
            text_add_bytes(&text, rest, length);
        }
        rest += length;
    }
    additions->replaced = theirs;
    additions->variables[additions->count++] = additions->preload;
}

bool heritage_is_preloaded(char *const *environment)
{
    const char *const preload = heritage_find(environment, PRELOAD_VARIABLE);

    return preload != NULL && strstr(preload, "librwsched.") != NULL;
}

/* Returns the marker's bit, or 0 if the list is too long. */
static uint64_t add_library(const char *library, char *const *environment, size_t size,
                            struct additions *additions)
{
    const char *const theirs = find_variable(environment, PRELOAD_VARIABLE);

    if (text_join(additions->preload, size, theirs != NULL ? theirs : PRELOAD_VARIABLE,
                  theirs != NULL ? ":" : "=", library, NULL)
            .overflowed)
        return 0;
    additions->replaced = theirs;
    additions->variables[additions->count++] = additions->preload;
    return theirs != NULL ? EXTENDED_PRELOAD : ADDED_PRELOAD;
}

void heritage_find_additions(const struct heritage *heritage, char *const *environment,
                             enum preloading preloading, struct additions *additions)
{
    const size_t size = heritage_preload_size(heritage, environment);
    bool has_settings = false;
    uint64_t added = 0;

    additions->count = 0;
    additions->replaced = NULL;
    if (preloading == PRELOAD_REMOVE && heritage_is_preloaded(environment))
        remove_library(environment, size, additions);
    if (preloading == PRELOAD_ADD && !heritage_is_preloaded(environment)) {
        added = heritage->library != NULL
                    ? add_library(heritage->library, environment, size, additions)
                    : 0;
        /* Nothing would hide the others. */
        if (added == 0)
            return;
    }
    for (size_t i = 0; i < DECISIVE_NAMES; i++)
        has_settings |= find_variable(environment, names[i]) != NULL;
    for (size_t i = 0; !has_settings && i < HERITAGE_VARIABLES; i++) {
        if (heritage->variables[i] != NULL && find_variable(environment, names[i]) == NULL) {
            additions->variables[additions->count++] = heritage->variables[i];
            added |= UINT64_C(1) << i;
        }
    }
    TEXT_JOIN(additions->marker, MARKER_VARIABLE "=", figure_of_number(added).text);
    if (added != 0)
        additions->variables[additions->count++] = additions->marker;
}
