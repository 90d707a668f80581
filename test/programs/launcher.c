/* usage: launcher WAY PROGRAM [ARGUMENT...]
 *
 * Starts a program with the environment A=1 and nothing else, and ends as that does. For system and
 * popen, PROGRAM is a command for the shell. */
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

static int through_shell(const char *way, const char *command)
{
    /* NOLINTBEGIN(cert-env33-c): that is what is tested */
    if (strcmp(way, "system") == 0)
        return system(command);

    FILE *const input = popen(command, "w");
    /* NOLINTEND(cert-env33-c) */

    return input != NULL ? pclose(input) : -1;
}

int main(int argc, char **argv)
{
    static char variable[] = "A=1";
    char *environment[] = {variable, NULL};
    const char *const way = argc > 2 ? argv[1] : "";
    int status = -1;
    pid_t child;

    environ = environment;
    if (strcmp(way, "execv") == 0)
        execv(argv[2], argv + 2);
    else if (strcmp(way, "fexecve") == 0)
        fexecve(open(argv[2], O_RDONLY), argv + 2, environment);
    else if (strcmp(way, "syscall") == 0)
        syscall(SYS_execve, argv[2], argv + 2, environment);
    else if (strcmp(way, "spawn") == 0 &&
             posix_spawn(&child, argv[2], NULL, NULL, argv + 2, environment) == 0)
        waitpid(child, &status, 0);
    else if (strcmp(way, "system") == 0 || strcmp(way, "popen") == 0)
        status = through_shell(way, argv[2]);
    environ = NULL;
    return WIFEXITED(status) ? WEXITSTATUS(status) : 99;
}
