#include "supervisor/hosts.h"

#include "cache/meter.h"
#include "domain/job.h"
#include "job/heritage.h"
#include "os/program.h"
#include "supervisor/procfs.h"

#include <stdlib.h>
#include <string.h>

static bool read_environment(struct host *host)
{
    size_t length;
    size_t count = 0;

    host->variables = procfs_read_all(procfs_path(host->pid, "environ", -1), &length);
    for (size_t at = 0; at < length; at += strlen(host->variables + at) + 1)
        count++;
    host->environment = calloc(count + 1, sizeof *host->environment);
    for (size_t at = 0, i = 0; host->environment != NULL && i < count;
         at += strlen(host->variables + at) + 1)
        host->environment[i++] = host->variables + at;
    return host->environment != NULL;
}

static void read_names(struct host *host)
{
    char command[PATH_MAX];
    struct text name = text_over(host->invoked_name, sizeof host->invoked_name);

    procfs_read(procfs_path(host->pid, "cmdline", -1), command, sizeof command);
    text_add(&name, basename(command));
    procfs_read(procfs_path(host->pid, "comm", -1), host->kernel_name, sizeof host->kernel_name);
    host->kernel_name[strcspn(host->kernel_name, "\n")] = '\0';
}

static bool maps_library(pid_t pid)
{
    size_t length;
    char *const maps = procfs_read_all(procfs_path(pid, "maps", -1), &length);
    const bool is_found = length != 0 && strstr(maps, "/librwsched.so") != NULL;

    free(maps);
    return is_found;
}

/* This follows from the process alone, so that it is the same for a fork, and for our successor. */
static enum greeting choose_greeting(const struct host *host)
{
    const char *const ours = getenv(JOB_VARIABLE);
    const char *const theirs = heritage_find(host->environment, JOB_VARIABLE);
    const char *const mode = getenv(SUPERVISE_VARIABLE);
    struct program program;

    if (program_inspect(procfs_path(host->pid, "exe", -1).text, &program) &&
        program.kind == PROGRAM_GO)
        return SUPERVISOR_SERVES;
    if (strcmp(ours != NULL ? ours : "", theirs != NULL ? theirs : "") != 0)
        return SUPERVISOR_OF_OTHER_JOB;
    return mode != NULL && strcmp(mode, "always") == 0 ? SUPERVISOR_SERVES : SUPERVISOR_STANDS_BY;
}

struct host *host_new(pid_t pid)
{
    struct host *const host = calloc(1, sizeof *host);

    if (host == NULL)
        return NULL;
    host->pid = pid;
    host->references = 1;
    if (!read_environment(host)) {
        host_release(host);
        return NULL;
    }
    read_names(host);
    host->loading_allowance = meter_loading_allowance(procfs_path(pid, "exe", -1).text);
    host->has_library = maps_library(pid);
    host->greeting = host->has_library ? choose_greeting(host) : SUPERVISOR_SERVES;
    return host;
}

struct host *host_hold(struct host *host)
{
    host->references++;
    return host;
}

void host_release(struct host *host)
{
    if (--host->references != 0)
        return;
    free(host->environment);
    free(host->variables);
    free(host);
}
