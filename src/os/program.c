#include "os/program.h"

#include "os/system.h"
#include "os/text.h"

#include <elf.h>
#include <string.h>

enum {
    /* As many as the kernel follows, and as much as it reads of a script. */
    MAX_INTERPRETERS = 4,
    START_SIZE = 256,
    MAX_SEGMENTS_READ = 32,
};

static bool is_executable(const char *path, struct stat *status)
{
    return os_stat(path, status) == 0 && S_ISREG(status->st_mode) &&
           os_syscall(SYS_faccessat, AT_FDCWD, (long)path, X_OK) == 0;
}

bool program_find(const char *name, const char *directories, char path[PATH_MAX])
{
    struct stat status;

    if (strchr(name, '/') != NULL)
        directories = "";
    else if (directories == NULL)
        directories = "/bin:/usr/bin";
    for (;; directories++) {
        const size_t length = strcspn(directories, ":");
        struct text text = text_over(path, PATH_MAX);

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
static bool is_go(int fd, const Elf64_Ehdr *header)
{
    static const char section[] = ".go.buildinfo";
    Elf64_Shdr table = {0};
    char names[1024];

    read_at(fd, &table, sizeof table, header->e_shoff + header->e_shstrndx * sizeof table);

    const size_t length = read_at(fd, names, min_u64(table.sh_size, sizeof names), table.sh_offset);

    return header->e_shoff != 0 && memmem(names, length, section, sizeof section) != NULL;
}

static bool is_our_loader(const char *path)
{
    const char *const name = basename(path);

    return strncmp(name, "ld-linux", strlen("ld-linux")) == 0 ||
           strncmp(name, "ld64.so", strlen("ld64.so")) == 0 || strcmp(name, "ld.so") == 0;
}

static enum program_kind kind_of(int fd, const char *path)
{
    Elf64_Ehdr header;
    Elf64_Phdr segments[MAX_SEGMENTS_READ];
    char loader[START_SIZE] = "";

    if (read_at(fd, &header, sizeof header, 0) != sizeof header ||
        memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 || is_our_loader(path))
        return PROGRAM_SERVED;
    if (header.e_ident[EI_CLASS] != ELFCLASS64)
        return PROGRAM_32_BIT;

    const size_t count =
        read_at(fd, segments, sizeof segments, header.e_phoff) / sizeof segments[0];

    for (size_t i = 0; i < min_u64(count, header.e_phnum); i++) {
        if (segments[i].p_type == PT_INTERP)
            read_at(fd, loader, min_u64(segments[i].p_filesz, sizeof loader - 1),
                    segments[i].p_offset);
    }
    if (loader[0] == '\0')
        return PROGRAM_STATIC;
    if (is_go(fd, &header))
        return PROGRAM_GO;
    return strstr(loader, "musl") != NULL ? PROGRAM_OTHER_LIBC : PROGRAM_SERVED;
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
        struct text text = text_over(program->path, sizeof program->path);
        const int fd = os_open(path, O_RDONLY, 0);

        text_add(&text, path);
        start[read_at(fd, start, sizeof start - 1, 0)] = '\0';
        program->kind = kind_of(fd, program->path);
        program->privilege = NULL;
        program->gains_privilege = false;
        if (fd >= 0)
            os_close(fd);
        if (strncmp(start, "#!", 2) != 0) {
            find_privilege(program, &status);
            return true;
        }

        char *const interpreter = start + 2 + strspn(start + 2, " \t");

        interpreter[strcspn(interpreter, " \t\n")] = '\0';
        path = interpreter;
    }
    return false;
}

const char *program_describe(enum program_kind kind)
{
    static const char *const descriptions[] = {
        [PROGRAM_SERVED] = "is to be supervised", [PROGRAM_STATIC] = "is statically linked",
        [PROGRAM_GO] = "is a Go program",         [PROGRAM_OTHER_LIBC] = "uses another libc",
        [PROGRAM_32_BIT] = "is a 32-bit program",
    };

    return descriptions[kind];
}
