#include "os/program.h"

#include "os/reopen.h"
#include "os/system.h"
#include "os/text.h"

#include <dlfcn.h>
#include <elf.h>
#include <string.h>
#include <sys/auxv.h>

enum {
    /* As many as the kernel follows, and as much as it reads of a script. */
    MAX_INTERPRETERS = 4,
    START_SIZE = 256,
    /* We may be on a signal handler's small stack. */
    SEGMENTS_AT_ONCE = 8,
    MOST_SEGMENTS = 32,
};

#define DEFAULT_DIRECTORIES "/bin:/usr/bin"

static const char *own_loader = "";

void program_start(void)
{
    Dl_info loader;

    /* NOLINTNEXTLINE(performance-no-int-to-ptr): it is an address */
    if (dladdr((const void *)getauxval(AT_BASE), &loader) != 0 && loader.dli_fname[0] == '/')
        own_loader = loader.dli_fname;
}

static bool is_executable(const char *path, struct stat *status)
{
    return os_stat(path, status) == 0 && S_ISREG(status->st_mode) && os_can_access(path, X_OK);
}

size_t program_longest_path(const char *name, const char *directories)
{
    size_t longest = sizeof DEFAULT_DIRECTORIES;

    for (; directories != NULL;
         directories = strchr(directories, ':') != NULL ? strchr(directories, ':') + 1 : NULL)
        longest = max_u64(longest, strcspn(directories, ":"));
    return min_u64(longest + strlen(name) + 2, PATH_MAX);
}

bool program_find(const char *name, const char *directories, char *path, size_t size)
{
    struct stat status;

    if (strchr(name, '/') != NULL)
        directories = "";
    else if (directories == NULL)
        directories = DEFAULT_DIRECTORIES;
    for (;; directories++) {
        const size_t length = strcspn(directories, ":");
        struct text text = text_over(path, size);

        text_add_bytes(&text, directories, length);
        text_add(&text, length > 0 ? "/" : "");
        text_add(&text, name);
        if (!text.overflowed && is_executable(path, &status))
            return true;
        directories += length;
        if (*directories == '\0')
            return false;
    }
}

/* Returns how many bytes it got. */
static size_t read_at(int fd, void *buffer, size_t size, uint64_t offset)
{
    const long result = os_syscall(SYS_pread64, fd, (long)buffer, (long)size, (long)offset);

    return result > 0 ? (size_t)result : 0;
}

/* Go's linker writes this section even when it strips the program. */
__attribute__((noinline)) static bool is_go(int fd, const Elf64_Ehdr *header)
{
    static const char section[] = ".go.buildinfo";
    Elf64_Shdr table = {0};
    char names[1024];

    read_at(fd, &table, sizeof table, header->e_shoff + header->e_shstrndx * sizeof table);

    const size_t length = read_at(fd, names, min_u64(table.sh_size, sizeof names), table.sh_offset);

    return header->e_shoff != 0 && memmem(names, length, section, sizeof section) != NULL;
}

static bool is_loader(const char *path)
{
    const char *const name = basename(path);

    return strncmp(name, "ld-linux", strlen("ld-linux")) == 0 ||
           strncmp(name, "ld64.so", strlen("ld64.so")) == 0 || strcmp(name, "ld.so") == 0;
}

/* Another glibc may be too old for the library, or not look where libaio is. */
static enum program_kind kind_of_loader(const char *path)
{
    const uint64_t theirs = strcmp(path, own_loader) != 0 ? os_path_identity(path) : 0;
    const uint64_t ours = theirs != 0 ? os_path_identity(own_loader) : 0;

    return ours == 0 || theirs == ours ? PROGRAM_SERVED : PROGRAM_OTHER_LOADER;
}

__attribute__((noinline)) static enum program_kind kind_by_segments(int fd,
                                                                    const Elf64_Ehdr *header)
{
    Elf64_Phdr segments[SEGMENTS_AT_ONCE] = {{0}};
    char loader[START_SIZE] = "";

    for (size_t i = 0; i < min_u64(header->e_phnum, MOST_SEGMENTS); i++) {
        const Elf64_Phdr *const segment = &segments[i % SEGMENTS_AT_ONCE];

        if (segment == segments)
            read_at(fd, segments, sizeof segments, header->e_phoff + i * sizeof *segments);
        if (segment->p_type == PT_INTERP) {
            read_at(fd, loader, min_u64(segment->p_filesz, sizeof loader - 1), segment->p_offset);
            return kind_of_loader(loader);
        }
    }
    return PROGRAM_STATIC;
}

static enum program_kind kind_of(int fd, const char *path)
{
    Elf64_Ehdr header;

    if (read_at(fd, &header, sizeof header, 0) != sizeof header ||
        memcmp(header.e_ident, ELFMAG, SELFMAG) != 0)
        return PROGRAM_SERVED;
    if (header.e_ident[EI_CLASS] != ELFCLASS64)
        return PROGRAM_32_BIT;
    if (is_loader(path))
        return kind_of_loader(path);

    const enum program_kind kind = kind_by_segments(fd, &header);

    return kind != PROGRAM_OTHER_LOADER && is_go(fd, &header) ? PROGRAM_GO : kind;
}

static void find_privilege(struct program *program, const struct stat *status)
{
    const uid_t user = (uid_t)os_syscall(SYS_getuid, 0);

    if (status->st_mode & S_ISUID) {
        program->privilege = "is setuid";
        program->gains_privilege = status->st_uid != user;
    } else if ((status->st_mode & S_ISGID) && (status->st_mode & S_IXGRP)) {
        program->privilege = "is setgid";
        program->gains_privilege = status->st_gid != (gid_t)os_syscall(SYS_getgid, 0);
    } else if (os_syscall(SYS_getxattr, (long)program->path, (long)"security.capability") > 0) {
        program->privilege = "has file capabilities";
        program->gains_privilege = user != 0;
    }
}

bool program_inspect(const char *path, struct program *program)
{
    char start[START_SIZE];
    struct stat status;

    for (size_t hops = 0; hops <= MAX_INTERPRETERS && is_executable(path, &status); hops++) {
        const int fd = reopen(path);

        program->path = path;
        start[read_at(fd, start, sizeof start - 1, 0)] = '\0';
        program->kind = kind_of(fd, program->path);
        program->privilege = NULL;
        program->gains_privilege = false;
        reopen_close(fd);
        if (strncmp(start, "#!", 2) != 0) {
            find_privilege(program, &status);
            return true;
        }

        char *const interpreter = start + 2 + strspn(start + 2, " \t");

        interpreter[strcspn(interpreter, " \t\n")] = '\0';
        path = memcpy(program->interpreter, interpreter, strlen(interpreter) + 1);
    }
    return false;
}

const char *program_describe(enum program_kind kind)
{
    static const char *const descriptions[] = {
        [PROGRAM_SERVED] = "is to be traced",
        [PROGRAM_STATIC] = "is statically linked",
        [PROGRAM_GO] = "is a Go program",
        [PROGRAM_OTHER_LOADER] = "uses another libc or loader",
        [PROGRAM_OUT_OF_REACH] = "cannot load the library",
        [PROGRAM_32_BIT] = "is a 32-bit program",
    };

    return descriptions[kind];
}
