#include "job/handover.h"

#include "domain/job.h"
#include "job/door.h"
#include "os/log.h"
#include "os/program.h"
#include "os/system.h"
#include "os/tracing.h"

#include <string.h>

enum {
    /* The vectors are built on the stack. */
    MOST_WORDS = 32768,
};

enum course {
    COURSE_LEAVE,
    COURSE_PRELOAD,
    COURSE_TRACE,
};

static size_t count_words(char *const *words)
{
    size_t count = 0;

    while (words != NULL && words[count] != NULL)
        count++;
    return count;
}

static bool is_disabled(char *const *environment)
{
    const char *const value = heritage_find(environment, "RWSCHED_DISABLE");

    return value != NULL &&
           ((value[0] != '\0' && strchr("1yt", value[0]) != NULL) || strcmp(value, "on") == 0);
}

static enum course give_up(struct ledger *ledger, const char *path, const char *what,
                           const char *way, enum escape_cause cause)
{
    log_line(LOG_WARN, "%.600s %s, so its I/O is not scheduled; %s", path, what, way);
    ledger_note(ledger, cause);
    return COURSE_LEAVE;
}

void handover_note_privilege(struct ledger *ledger, const char *path, const char *privilege)
{
    give_up(ledger, path, privilege, "start rwsched with that privilege, as in 'sudo rwsched ...'",
            ESCAPE_PRIVILEGED);
}

static bool can_preload(const struct handover *handover, const struct start *start)
{
    const char *const library = handover->heritage.library;

    if (heritage_is_preloaded(start->environment))
        return library == NULL || library[0] != '/' || os_can_access(library, R_OK);
    return library != NULL && os_can_access(library, R_OK) && strpbrk(library, ": ") == NULL;
}

static enum course trace(const struct handover *handover, const struct program *program,
                         const char *mode)
{
    struct text way = TEXT_OF_SIZE(256);

    if (program->kind == PROGRAM_32_BIT) {
        text_add(&way, "use a 64-bit build");
    } else if (strcmp(mode, "never") == 0) {
        text_add(&way, "leave out --supervise=never");
    } else {
        const int error = door_enter(handover->ledger);

        if (error == 0)
            return COURSE_TRACE;
        tracing_explain(&way, 0, error);
    }
    if (program->kind != PROGRAM_SERVED)
        return give_up(handover->ledger, program->path, program_describe(program->kind), way.data,
                       ESCAPE_UNTRACED);
    log_line(LOG_WARN, "raw system calls are not scheduled; %s", way.data);
    return COURSE_PRELOAD;
}

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static enum course choose(const struct handover *handover,
                                                    const struct start *start, const char *path,
                                                    enum preloading *preloading)
{
    const char *const given =
        heritage_value(&handover->heritage, start->environment, SUPERVISE_VARIABLE);
    const char *const mode = given != NULL ? given : "auto";
    struct program program = {.path = "a program"};

    /* A shell tries each directory of its path in turn. One that is started elsewhere may exist. */
    if (start->path != NULL && !program_inspect(path, &program))
        return can_preload(handover, start) ? COURSE_PRELOAD : COURSE_LEAVE;
    if (program.gains_privilege) {
        handover_note_privilege(handover->ledger, program.path, program.privilege);
        return COURSE_LEAVE;
    }
    if (program.kind == PROGRAM_SERVED && !can_preload(handover, start))
        program.kind = PROGRAM_OUT_OF_REACH;
    if (program.kind == PROGRAM_OTHER_LOADER || program.kind == PROGRAM_OUT_OF_REACH)
        *preloading = PRELOAD_REMOVE;
    if (program.kind == PROGRAM_SERVED && !(handover->is_first && strcmp(mode, "always") == 0))
        return COURSE_PRELOAD;
    return trace(handover, &program, mode);
}

__attribute__((noinline)) static int start_with_heritage(const struct handover *handover,
                                                         const struct start *start,
                                                         enum preloading preloading)
{
    const size_t count = count_words(start->environment);
    char preload[heritage_preload_size(&handover->heritage, start->environment)];
    struct additions additions = {.preload = preload};

    heritage_find_additions(&handover->heritage, start->environment, preloading, &additions);
    if (additions.count == 0 || count > MOST_WORDS)
        return start->run(start, start->environment);

    char *environment[count + additions.count + 1];
    size_t length = 0;

    /* The library's is the first addition, and keeps the place of the one that it replaces. */
    for (size_t i = 0; i < count; i++)
        environment[length++] =
            start->environment[i] == additions.replaced ? additions.preload : start->environment[i];
    for (size_t i = additions.replaced != NULL; i < additions.count; i++)
        environment[length++] = word_as_pointer((long)additions.variables[i]);
    environment[length] = NULL;
    return start->run(start, environment);
}

/* The library in a program of another job, or with none, would not count it as started. */
static struct ledger *ledger_for(const struct handover *handover, const struct start *start)
{
    const char *const token = heritage_value(&handover->heritage, start->environment, JOB_VARIABLE);

    return handover->ledger != NULL && token != NULL &&
                   text_read_number(token) == handover->ledger->job
               ? handover->ledger
               : NULL;
}

int handover_start(const struct handover *handover, const struct start *start)
{
    if (heritage_value(&handover->heritage, NULL, COMMAND_VARIABLE) == NULL ||
        is_disabled(start->environment))
        return start->run(start, start->environment);

    const char *const directories = heritage_find(environ, "PATH");
    char found[start->searches ? program_longest_path(start->path, directories) : 1];
    enum preloading preloading = PRELOAD_LEAVE;

    if (start->searches && !program_find(start->path, directories, found, sizeof found))
        return start->run(start, start->environment);

    const char *const path = start->searches ? found : start->path;
    const enum course course = choose(handover, start, path, &preloading);

    if (course != COURSE_PRELOAD) {
        const int result = preloading == PRELOAD_LEAVE
                               ? start->run(start, start->environment)
                               : start_with_heritage(handover, start, preloading);

        /* The exec has failed, or it was a child's. */
        if (course == COURSE_TRACE)
            tracing_greet(GREETING_LEAVE);
        return result;
    }

    struct ledger *const ledger = ledger_for(handover, start);

    ledger_note_start(ledger);

    const int result = start_with_heritage(handover, start, PRELOAD_ADD);

    if (result != 0)
        ledger_note_started(ledger);
    return result;
}

static void add_quoted(struct text *text, const char *word)
{
    text_add(text, " '");
    for (; *word != '\0'; word++)
        text_add_bytes(text, *word == '\'' ? "'\\''" : word, *word == '\'' ? 4 : 1);
    text_add(text, "'");
}

char *handover_shell_command(const struct handover *handover, const char *command, size_t *size)
{
    /* The kernel takes no longer argument. */
    const size_t longest = 128 * KIB;
    const struct start start = {.environment = environ};
    char preload[heritage_preload_size(&handover->heritage, environ)];
    struct additions additions = {.preload = preload};

    if (command == NULL || heritage_value(&handover->heritage, NULL, COMMAND_VARIABLE) == NULL ||
        is_disabled(environ) || !can_preload(handover, &start))
        return NULL;
    heritage_find_additions(&handover->heritage, environ, PRELOAD_ADD, &additions);

    char *const buffer = additions.count != 0 ? os_map(longest) : NULL;

    if (buffer == NULL)
        return NULL;

    struct text text = text_over(buffer, longest);

    text_add(&text, "export");
    for (size_t i = 0; i < additions.count; i++)
        add_quoted(&text, additions.variables[i]);
    text_add(&text, "; exec /bin/sh -c --");
    add_quoted(&text, command);
    text_add(&text, " sh");
    *size = longest;
    if (text.overflowed)
        os_unmap(buffer, longest);
    return text.overflowed ? NULL : buffer;
}
