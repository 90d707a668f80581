#include "cli/launch.h"

#include "cli/cli.h"
#include "cli/witness.h"
#include "os/log.h"
#include "os/system.h"

#include <elf.h>
#include <errno.h>
#include <signal.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <unistd.h>

#define LIBRARY "librwsched.so.0"

enum {
    /* As many as the kernel follows. */
    MAX_INTERPRETERS = 4,
};

static bool find_library(char directory[PATH_MAX])
{
    /* In the build tree; then in a prefix that has been moved. */
    static const char *const beside_program[] = {"/.libs", "/../lib"};
    char program[PATH_MAX] = "";

    if (readlink("/proc/self/exe", program, sizeof program - 1) > 0)
        *strrchr(program, '/') = '\0';
    for (size_t i = 0; i <= ARRAY_LENGTH(beside_program); i++) {
        char buffer[PATH_MAX];
        struct text path = text_over(buffer, sizeof buffer);

        if (i < ARRAY_LENGTH(beside_program))
            text_printf(&path, "%s%s", program, beside_program[i]);
        else
            text_add(&path, LIBDIR);
        if (realpath(buffer, directory) == NULL)
            continue;
        text_add(&path, "/" LIBRARY);
        if (access(buffer, R_OK) == 0)
            return true;
    }
    return false;
}

static bool prepend(const char *variable, const char *directory)
{
    const char *const old = getenv(variable);
    const bool has_old = old != NULL && old[0] != '\0';
    char *value;

    if (asprintf(&value, "%s%s%s", directory, has_old ? ":" : "", has_old ? old : "") < 0)
        return false;

    const bool is_set = setenv(variable, value, true) == 0;

    free(value);
    return is_set;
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

    const bool is_set = setenv("LD_PRELOAD", list.data + 1, true) == 0;

    free(list.data);
    return is_set;
}

bool launch_preload(void)
{
    char directory[PATH_MAX];

    if (!find_library(directory))
        cli_fail("cannot find " LIBRARY " beside this program or in " LIBDIR "; install it again");
    else if (strchr(directory, ':') != NULL)
        cli_fail("the loader cannot preload from %s, because of the ':'; install it elsewhere",
                 directory);
    /* LD_PRELOAD splits at spaces too, and the search path does not. */
    else if (strchr(directory, ' ') != NULL
                 ? prepend("LD_LIBRARY_PATH", directory) && add_preload("")
                 : add_preload(directory))
        return true;
    else
        cli_fail("out of memory");
    return false;
}

static bool find_program(const char *name, char path[PATH_MAX])
{
    const char *directories = getenv("PATH");
    struct stat status;

    if (strchr(name, '/') != NULL)
        directories = "";
    else if (directories == NULL)
        directories = "/bin:/usr/bin";
    for (;; directories++) {
        const size_t length = strcspn(directories, ":");
        struct text text = text_over(path, PATH_MAX);

        text_add_bytes(&text, directories, length);
        text_printf(&text, "%s%s", length > 0 ? "/" : "", name);
        if (stat(path, &status) == 0 && S_ISREG(status.st_mode) && access(path, X_OK) == 0)
            return true;
        directories += length;
        if (*directories == '\0')
            return false;
    }
}

static const char *elf_obstacle(const char *start, size_t length)
{
    Elf64_Ehdr header;
    Elf64_Phdr segment;

    if (length < sizeof header || memcmp(start, ELFMAG, SELFMAG) != 0)
        return NULL;
    memcpy(&header, start, sizeof header);
    if (header.e_ident[EI_CLASS] != ELFCLASS64)
        return "is a 32-bit program";
    if (header.e_phoff > length || header.e_phnum > (length - header.e_phoff) / sizeof segment)
        return NULL;
    for (size_t i = 0; i < header.e_phnum; i++) {
        memcpy(&segment, start + header.e_phoff + i * sizeof segment, sizeof segment);
        if (segment.p_type == PT_INTERP)
            return NULL;
    }
    return "is statically linked";
}

static const char *privilege_obstacle(const char *path)
{
    struct stat status;

    if (stat(path, &status) == 0 && (status.st_mode & (S_ISUID | S_ISGID)))
        return status.st_mode & S_ISUID ? "is setuid" : "is setgid";
    return getxattr(path, "security.capability", NULL, 0) > 0 ? "has file capabilities" : NULL;
}

void launch_check_program(const char *name)
{
    char path[PATH_MAX];
    char start[4096];

    if (!find_program(name, path))
        return;
    for (size_t hops = 0; hops <= MAX_INTERPRETERS; hops++) {
        const long result = os_read_file(path, start, sizeof start - 1);
        const size_t length = result > 0 ? (size_t)result : 0;

        start[length] = '\0';
        if (strncmp(start, "#!", 2) == 0) {
            const char *const interpreter = start + 2 + strspn(start + 2, " \t");
            struct text text = text_over(path, sizeof path);

            text_add_bytes(&text, interpreter, strcspn(interpreter, " \t\n"));
            continue;
        }

        const char *const privilege = privilege_obstacle(path);
        const char *const obstacle = privilege != NULL ? privilege : elf_obstacle(start, length);

        if (obstacle != NULL)
            log_line(LOG_WARN,
                     "%.600s %s, so the loader %s preload the library, and its I/O is then not "
                     "scheduled",
                     path, obstacle, privilege != NULL ? "may not" : "will not");
        return;
    }
}

void launch_exec(char **command)
{
    execvp(command[0], command);

    const int error = errno;

    cli_fail("cannot run '%s': %s", command[0], strerror(error));
    _exit(error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN);
}

static void pass_on(pid_t child, const siginfo_t *info)
{
    if (info->si_code == SI_QUEUE)
        sigqueue(child, info->si_signo, info->si_value);
    else
        kill(child, info->si_signo);
}

int launch_and_wait(char **command)
{
    static const int job_control[] = {SIGTSTP, SIGTTIN, SIGTTOU, SIGCONT};
    struct sigaction inherited_action;
    sigset_t inherited_mask;
    sigset_t watched;
    sigset_t bus_error;
    int status;

    sigemptyset(&bus_error);
    sigaddset(&bus_error, SIGBUS);
    sigfillset(&watched);
    for (size_t i = 0; i < ARRAY_LENGTH(job_control); i++)
        sigdelset(&watched, job_control[i]);
    sigprocmask(SIG_BLOCK, &watched, &inherited_mask);
    /* If it were ignored, the kernel would discard the command's status. */
    sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &inherited_action);

    struct witnesses witnesses;

    witnesses_start(&witnesses);

    const pid_t child = fork();

    if (child < 0) {
        cli_fail("cannot start a process: %s", strerror(errno));
        return W_EXITCODE(EXIT_OWN_FAILURE, 0);
    }
    if (child == 0) {
        sigaction(SIGCHLD, &inherited_action, NULL);
        sigprocmask(SIG_SETMASK, &inherited_mask, NULL);
        launch_exec(command);
    }
    while (waitpid(child, &status, WNOHANG) != child) {
        siginfo_t signal_info;
        const int number = sigwaitinfo(&watched, &signal_info);

        if (number < 0 || number == SIGCHLD)
            continue;
        /* A terminal signals the whole group, so the command has had those; but a hang-up goes to
         * the session's leader alone. */
        if (signal_info.si_code == SI_KERNEL
                ? number == SIGHUP && getsid(0) == getpid()
                : signal_info.si_pid != child && !witnesses_saw(&witnesses, &signal_info, child))
            pass_on(child, &signal_info);
    }
    witnesses_end(&witnesses);
    sigprocmask(SIG_UNBLOCK, &bus_error, NULL);
    return status;
}

void launch_end_like(int wait_status)
{
    if (WIFSIGNALED(wait_status)) {
        sigset_t only;

        /* The command's core dump is the one that matters. */
        setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
        sigaction(WTERMSIG(wait_status), &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
        sigemptyset(&only);
        sigaddset(&only, WTERMSIG(wait_status));
        sigprocmask(SIG_UNBLOCK, &only, NULL);
        kill(getpid(), WTERMSIG(wait_status));
        exit(128 + WTERMSIG(wait_status));
    }
    exit(WEXITSTATUS(wait_status));
}
