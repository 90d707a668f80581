/* Becoming a command, under the library. */
#include "cli/cli.h"
#include "cli/job.h"
#include "job/handover.h"
#include "rules/load.h"

#include <errno.h>
#include <unistd.h>

#define LIBRARY "librwsched.so.0"

static bool find_library(char directory[PATH_MAX])
{
    /* In the build tree; then in a prefix that has been moved. */
    static const char *const beside_program[] = {"/.libs", "/../lib"};
    char program[PATH_MAX] = "";

    if (readlink("/proc/self/exe", program, sizeof program - 1) > 0)
        *strrchr(program, '/') = '\0';
    for (size_t i = 0; i <= ARRAY_LENGTH(beside_program); i++) {
        char buffer[PATH_MAX];
        struct text path = i < ARRAY_LENGTH(beside_program)
                               ? TEXT_JOIN(buffer, program, beside_program[i])
                               : TEXT_JOIN(buffer, LIBDIR);

        if (realpath(buffer, directory) == NULL)
            continue;
        text_add(&path, "/" LIBRARY);
        if (access(buffer, R_OK) == 0)
            return true;
    }
    return false;
}

static bool starts_with_any(const char *name, const char *const *prefixes)
{
    while (*prefixes != NULL && strncmp(name, *prefixes, strlen(*prefixes)) != 0)
        prefixes++;
    return *prefixes != NULL;
}

/* Other libraries keep their places, since some must be first. Ours goes after them, but before any
 * that implements what we hook and would pass nothing on. It replaces a copy that is there. */
static bool add_preload(const char *directory)
{
    static const char *const implementers[] = {"libaio.", "liburing", "libc.so", "libpthread.",
                                               NULL};
    static const char *const copies[] = {"librwsched.", NULL};
    const char *const variable = getenv("LD_PRELOAD");
    const char *rest = variable != NULL ? variable : "";
    const size_t size = strlen(rest) + strlen(directory) + 2 * sizeof LIBRARY;
    struct text list = text_over(cli_allocate(size), size);
    bool is_added = false;

    /* LD_PRELOAD splits at spaces too, and the search path does not. */
    if (strchr(directory, ' ') != NULL) {
        const char *const old = rules_getenv("LD_LIBRARY_PATH");
        char *search;

        if (asprintf(&search, "%s%s%s", directory, old != NULL ? ":" : "", old != NULL ? old : "") <
                0 ||
            setenv("LD_LIBRARY_PATH", search, true) != 0)
            return false;
        directory = "";
    }

    for (rest += strspn(rest, ": "); *rest != '\0' || !is_added; rest += strspn(rest, ": ")) {
        const size_t length = strcspn(rest, ": ");
        const char *const slash = memrchr(rest, '/', length);
        const char *const name = slash != NULL ? slash + 1 : rest;

        if (!is_added &&
            (length == 0 || starts_with_any(name, implementers) || starts_with_any(name, copies))) {
            text_printf(&list, ":%s%s" LIBRARY, directory, directory[0] != '\0' ? "/" : "");
            is_added = true;
        }
        if (length != 0 && !starts_with_any(name, copies))
            text_printf(&list, ":%.*s", (int)length, rest);
        rest += length;
    }

    return setenv("LD_PRELOAD", list.data + 1, true) == 0;
}

bool launch_preload(void)
{
    char directory[PATH_MAX];

    if (!find_library(directory))
        cli_fail("cannot find " LIBRARY " beside this program or in " LIBDIR "; install it again");
    else if (strchr(directory, ':') != NULL)
        cli_fail("the loader cannot preload from %s, because of the ':'; install it elsewhere",
                 directory);
    else
        return add_preload(directory) || !cli_fail("out of memory");
    return false;
}

static int exec(const struct start *start, char *const *environment)
{
    return execvpe(start->path, start->call, environment);
}

void launch_exec(char **command, struct ledger *ledger)
{
    struct handover handover = {.ledger = ledger, .is_first = true};

    heritage_keep(&handover.heritage, NULL);
    handover_start(&handover, &(struct start){command[0], true, environ, exec, command});
    const int error = errno;

    cli_fail("cannot run '%s': %s", command[0], strerror(error));
    _exit(error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN);
}
