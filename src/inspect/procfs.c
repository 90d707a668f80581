#include "inspect/procfs.h"

#include "os/system.h"

#include <elf.h>
#include <string.h>
#include <unistd.h>

struct procfs_path procfs_path(pid_t id, const char *name, int number)
{
    struct procfs_path path;

    TEXT_JOIN(path.text, "/proc/", id != -1 ? figure_of_number((uint64_t)id).text : "self", "/",
              name, number >= 0 ? figure_of_number((uint64_t)number).text : "");
    return path;
}

struct procfs_path procfs_thread_path(pid_t id, const char *name)
{
    struct procfs_path path;

    TEXT_JOIN(path.text, procfs_path(id, "task/", id).text, "/", name);
    return path;
}

size_t procfs_read(struct procfs_path path, char *text, size_t size)
{
    const int fd = os_open(path.text, O_RDONLY, 0);
    const long result = fd >= 0 ? os_syscall(SYS_read, fd, (long)text, (long)size - 1) : 0;
    const size_t length = result > 0 ? (size_t)result : 0;

    os_close(fd);
    text[length] = '\0';
    return length;
}

char *procfs_read_all(struct procfs_path path, size_t *length)
{
    for (size_t size = 64 * KIB;; size *= 8) {
        char *const text = malloc(size);
        const long result = text != NULL ? os_read_system_file(path.text, text, size) : 0;

        *length = result > 0 ? (size_t)result : 0;
        if (*length < size - 1)
            return text;
        free(text);
    }
}

uint64_t procfs_field(const char *text, const char *label, int base)
{
    const char *const found = strstr(text, label);

    return found != NULL ? strtoull(found + strlen(label), NULL, base) : 0;
}

uint64_t procfs_status(pid_t id, const char *label, int base)
{
    char text[4096];

    procfs_read(procfs_path(id, "status", -1), text, sizeof text);
    return procfs_field(text, label, base);
}

/* The later fields follow a list of all its groups. */
static char whole_status[MIB];

/* Its ID in its own namespace is the last of those that /proc lists. */
pid_t procfs_find_thread(pid_t pid, pid_t own_id)
{
    pid_t found = 0;

    FOR_EACH_NUMBER (tid, procfs_numbers(procfs_path(pid, "task", -1).text)) {
        procfs_read(procfs_path(tid, "status", -1), whole_status, sizeof whole_status);

        const char *const end = strstr(whole_status, "\nNSpgid:");
        const char *const last =
            end != NULL ? memrchr(whole_status, '\t', (size_t)(end - whole_status)) : NULL;

        found = last != NULL && text_read_number(last + 1) == (uint64_t)own_id ? tid : found;
    }
    return found;
}

struct signal_sets procfs_signals(pid_t id)
{
    procfs_read(procfs_path(id, "status", -1), whole_status, sizeof whole_status);

    const uint64_t open = ~procfs_field(whole_status, "SigBlk:", 16);
    const uint64_t caught = procfs_field(whole_status, "SigCgt:", 16);

    return (struct signal_sets){
        (procfs_field(whole_status, "SigPnd:", 16) | procfs_field(whole_status, "ShdPnd:", 16)) &
            open,
        caught & open, caught, procfs_field(whole_status, "SigIgn:", 16)};
}

uint64_t procfs_auxiliary_value(pid_t id, uint64_t type)
{
    Elf64_auxv_t vector[64] = {{0}};

    procfs_read(procfs_path(id, "auxv", -1), (char *)vector, sizeof vector);
    for (size_t i = 0; i < ARRAY_LENGTH(vector); i++) {
        if (vector[i].a_type == type)
            return vector[i].a_un.a_val;
    }
    return 0;
}

uint64_t procfs_fd_field(pid_t id, int fd, const char *label, int base)
{
    char text[128];

    procfs_read(procfs_path(id, "fdinfo/", fd), text, sizeof text);
    return procfs_field(text, label, base);
}

bool procfs_shares_memory(pid_t pid)
{
    size_t length;
    char *const maps = procfs_read_all(procfs_path(pid, "maps", -1), &length);
    bool is_found = false;

    for (char *rest = maps, *line; length != 0 && (line = strsep(&rest, "\n")) != NULL;)
        is_found |= strstr(line, " rw-s ") != NULL && strstr(line, "rwsched.") == NULL &&
                    strstr(line, "anon_inode") == NULL && strstr(line, "/[aio]") == NULL;
    free(maps);
    return is_found;
}

uint64_t procfs_memory(pid_t pid)
{
    uint64_t least = os_read_field("/proc/meminfo", "MemTotal:") * KIB;
    char groups[PATH_MAX];
    char path[PATH_MAX];

    procfs_read(procfs_path(pid, "cgroup", -1), groups, sizeof groups);

    char *const first = strstr(groups, ":memory:");
    char *rest = first != NULL ? first : strstr(groups, "0::");
    char *const group = rest != NULL ? strchr(strsep(&rest, "\n"), '/') : NULL;

    /* Up to the top, which in a container is its own group. */
    for (char *end = group; end != NULL;) {
        TEXT_JOIN(path, "/sys/fs/cgroup", first != NULL ? "/memory" : "", group,
                  first != NULL ? "/memory.limit_in_bytes" : "/memory.max");
        least = least_given(least, os_read_field(path, ""));
        if ((end = strrchr(group, '/')) != NULL)
            *end = '\0';
    }
    return least;
}

static size_t transfer(long call, pid_t id, uint64_t address, const void *buffer, size_t size)
{
    const uint64_t ours[] = {(uintptr_t)buffer, size};
    const uint64_t theirs[] = {address, size};
    const long result = os_syscall(call, id, (long)ours, 1, (long)theirs, 1);

    return result > 0 ? (size_t)result : 0;
}

size_t procfs_copy(pid_t id, uint64_t address, void *buffer, size_t size)
{
    return transfer(SYS_process_vm_readv, id, address, buffer, size);
}

bool procfs_put(pid_t id, uint64_t address, const void *bytes, size_t size)
{
    return transfer(SYS_process_vm_writev, id, address, bytes, size) == size;
}

bool procfs_read_io(struct procfs_path path, struct io_counts *counts)
{
    char text[512];

    if (procfs_read(path, text, sizeof text) == 0)
        return false;
    *counts = (struct io_counts){
        {procfs_field(text, "read_bytes:", 10), procfs_field(text, "\nwrite_bytes:", 10)},
        {procfs_field(text, "syscr:", 10), procfs_field(text, "syscw:", 10)}};
    return true;
}

static int *append(int *numbers, size_t count, int number)
{
    int *const longer = reallocarray(numbers, count + 1, sizeof *numbers);

    if (longer == NULL)
        abort();
    longer[count] = number;
    return longer;
}

int *procfs_numbers(const char *directory)
{
    struct listing names = os_list(directory);
    int *numbers = NULL;
    size_t count = 0;

    for (const char *name; (name = os_next_name(&names)) != NULL;) {
        if (name[0] >= '0' && name[0] <= '9')
            numbers = append(numbers, count++, (int)text_read_number(name));
    }
    return append(numbers, count, -1);
}

int *procfs_family(const pid_t *roots, size_t count)
{
    int *const all = procfs_numbers("/proc");
    int *parents = NULL;
    int *family = NULL;

    for (size_t i = 0; all[i] >= 0; i++)
        parents = append(parents, i,
                         (int)procfs_stat_field(procfs_path(all[i], "stat", -1), STAT_PARENT));
    for (size_t i = 0; i < count; i++)
        family = append(family, i, roots[i]);
    for (size_t next = 0; next < count; next++) {
        for (size_t i = 0; all[i] >= 0; i++) {
            if (parents[i] == family[next]) {
                family = append(family, count++, all[i]);
                parents[i] = -1;
            }
        }
    }
    free(all);
    free(parents);
    return append(family, count, -1);
}

bool procfs_read_link(struct procfs_path path, char *target, size_t size)
{
    const ssize_t length = readlink(path.text, target, size - 1);

    target[length > 0 ? length : 0] = '\0';
    return length > 0;
}

int procfs_obstacle(pid_t id)
{
    return readlink(procfs_path(id, "exe", -1).text, (char[8]){0}, 8) > 0 ? 0 : errno;
}

void procfs_read_name(pid_t id, char name[16])
{
    procfs_read(procfs_path(id, "comm", -1), name, 16);
    name[strcspn(name, "\n")] = '\0';
}

int procfs_borrow(pid_t pid, int fd)
{
    const long process = os_syscall(SYS_pidfd_open, pid);
    const long copy = process >= 0 ? os_syscall(SYS_pidfd_getfd, process, fd) : -1;

    os_close((int)process);
    return copy >= 0 ? (int)copy : -1;
}

uint64_t procfs_stat_field(struct procfs_path path, enum stat_field place)
{
    char text[512];

    procfs_read(path, text, sizeof text);

    /* The second is the name, which may hold anything. */
    const char *field = strrchr(text, ')');

    for (unsigned i = 2; field != NULL && i < place; i++)
        field = strchr(field + 1, ' ');
    return field != NULL ? text_read_number(field + 1) : 0;
}

bool procfs_inspect(pid_t id, struct program *program)
{
    /* access(2) ignores the capabilities that we may need to follow its own link. */
    const int fd = os_open(procfs_path(id, "exe", -1).text, O_PATH, 0);
    const bool is_known = program_inspect(procfs_path(getpid(), "fd/", fd).text, program);

    os_close(fd);
    program->path = "the program";
    return is_known;
}

int *procfs_children(pid_t pid, bool goes_deep)
{
    int *found = append(NULL, 0, pid);
    size_t count = 1;
    char text[4096];

    for (size_t next = 0; next < (goes_deep ? count : 1); next++) {
        FOR_EACH_NUMBER (thread, procfs_numbers(procfs_path(found[next], "task", -1).text)) {
            procfs_read(procfs_thread_path(thread, "children"), text, sizeof text);
            for (char *rest = text, *word; (word = strtok_r(rest, " ", &rest)) != NULL;)
                found = append(found, count++, (int)text_read_number(word));
        }
    }
    return append(found, count, -1);
}

pid_t procfs_our_tracer(pid_t pid)
{
    const pid_t tracer = (pid_t)procfs_status(pid, "TracerPid:", 10);
    char name[16];

    procfs_read_name(tracer, name);
    return strcmp(name, "rwsched-tracer") == 0 ? tracer : 0;
}

bool procfs_is_held(pid_t pid)
{
    size_t length;
    char *const maps = procfs_read_all(procfs_path(pid, "maps", -1), &length);
    const bool has_library = length != 0 && strstr(maps, "/librwsched.so") != NULL;

    free(maps);
    return has_library || procfs_our_tracer(pid) != 0;
}

bool procfs_find_disk_file(pid_t pid, pid_t sibling, struct location *location)
{
    uint64_t largest = 0;

    FOR_EACH_NUMBER (number, procfs_numbers(procfs_path(pid, "fd", -1).text)) {
        const struct procfs_path path = procfs_path(pid, "fd/", number);
        struct stat link;
        struct stat file;

        /* The link's own mode tells how it is open. */
        if (number == STDERR_FILENO || lstat(path.text, &link) != 0 ||
            (sibling != 0 && !(link.st_mode & S_IWUSR)) || stat(path.text, &file) != 0 ||
            S_ISDIR(file.st_mode) || (uint64_t)file.st_size < largest ||
            (stat(procfs_path(sibling, "fd/", number).text, &link) == 0 &&
             link.st_ino == file.st_ino))
            continue;

        const int fd = os_open(path.text, O_PATH, 0);
        const struct location found = storage_locate(fd, &file);

        os_close(fd);
        if (found.storage == STORAGE_COUNTED) {
            *location = found;
            largest = (uint64_t)file.st_size + 1;
        }
    }
    return largest != 0;
}
