#include "domain/shared.h"

#include "domain/catalog.h"
#include "os/filter_probe.h"
#include "os/system.h"
#include "os/text.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <inttypes.h>
#include <linux/magic.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

enum {
    MAX_DOMAIN_NAME = 200,
    GROUP_MODE = S_IRGRP | S_IWGRP,
    /* Only the owner can change the mode, so a guest cannot take this back. */
    HAS_GUESTS = S_ISVTX,
    /* A guest's descriptor is one of the last few below this, or below the limit. */
    GUEST_FD_END = 1024,
    GUEST_FDS = 8,
};

static const char magic[8] = "rwsched";

/* A process has at most one shared region at a time. */
static struct region *volatile mapped;
static volatile bool was_repaired;

PRINTF_LIKE(3)
static enum shared_result refuse(struct rules_error *why, const char *name, const char *format, ...)
{
    struct text text = text_over(why->message, sizeof why->message);
    va_list arguments;

    text_printf(&text, "domain '%.200s': ", name);
    va_start(arguments, format);
    (void)vsnprintf(text.data + text.length, text.capacity - text.length, format, arguments);
    va_end(arguments);
    return SHARED_REFUSED;
}

/* The name service loads modules into the host, and crashes if memory is short. Most groups are in
 * this file, where it would look first. */
static gid_t find_local_group(const char *group, char *buffer, size_t size)
{
    const size_t length = strlen(group);
    char *rest = buffer;

    os_read_file("/etc/group", buffer, size - 1);
    for (const char *line; (line = strsep(&rest, "\n")) != NULL;) {
        const char *const number = strncmp(line, group, length) == 0 && line[length] == ':'
                                       ? strchr(line + length + 1, ':')
                                       : NULL;

        if (number != NULL && isdigit((unsigned char)number[1]))
            return (gid_t)strtoul(number + 1, NULL, 10);
    }
    return NO_GROUP;
}

static gid_t find_group(const char *group)
{
    char *end;
    const unsigned long number = strtoul(group, &end, 10);

    if (end != group && *end == '\0')
        return number < NO_GROUP ? (gid_t)number : NO_GROUP;

    const size_t size = MIB;
    char *const buffer = os_map(size);
    struct group entry;
    struct group *found = NULL;

    if (buffer == NULL)
        return NO_GROUP;

    const gid_t local = find_local_group(group, buffer, size);

    if (local == NO_GROUP)
        getgrnam_r(group, &entry, buffer, size, &found);
    os_unmap(buffer, size);
    return found != NULL ? entry.gr_gid : local;
}

bool shared_address(const char *name, const char *group, struct address *address,
                    struct rules_error *why)
{
    struct text path = text_over(address->path, sizeof address->path);
    const bool is_path = name[0] == '/';

    address->name = name;
    address->is_administered = false;
    address->group = group != NULL ? find_group(group) : NO_GROUP;
    text_add(&path, is_path ? "" : SHARED_DIRECTORY "/" SHARED_PREFIX);
    text_add(&path, name);
    if (name[0] == '\0' || path.overflowed ||
        (!is_path && (strchr(name, '/') != NULL || strlen(name) > MAX_DOMAIN_NAME)))
        refuse(why, name, "that is no name; use up to %d bytes without '/', or an absolute path",
               MAX_DOMAIN_NAME);
    else if (group != NULL && address->group == NO_GROUP)
        refuse(why, name, "there is no group '%.80s'; check RWSCHED_GROUP", group);
    else
        return true;
    return false;
}

/* On a disk, the region would outlive the clock that its times refer to. */
static bool is_in_memory(int fd)
{
    const uint32_t type = os_file_system_type(fd);

    return type == TMPFS_MAGIC || type == RAMFS_MAGIC;
}

/* Whoever can write the region can hold up every member's I/O, so both sides must have agreed. */
static enum shared_result check_file(int fd, const struct address *address, bool is_invited,
                                     struct rules_error *why)
{
    const char *const name = address->name;
    struct stat status;

    if (os_fstat(fd, &status) != 0 || !S_ISREG(status.st_mode) || !is_in_memory(fd))
        return refuse(why, name, "%.300s is not a file on tmpfs; choose another name",
                      address->path);
    if (status.st_uid != os_user() && !is_invited &&
        (status.st_gid != address->group || (status.st_mode & GROUP_MODE) != GROUP_MODE))
        return refuse(why, name,
                      "it belongs to another user (uid %u); choose another name, or set "
                      "RWSCHED_GROUP for its creator and its members",
                      (unsigned)status.st_uid);
    if (status.st_mode & S_IRWXO)
        return refuse(why, name, "its mode %04o lets any user in; remove it with 'rwsched remove'",
                      (unsigned)(status.st_mode & ALLPERMS));

    struct region_header header = {.version = 0};
    const long length = os_syscall(SYS_pread64, fd, (long)&header, sizeof header);
    const char *const fix = "remove it with 'rwsched remove'";

    if (length == sizeof header && memcmp(header.magic, magic, sizeof magic) != 0)
        return refuse(why, name, "it is corrupt, or not a domain; %s", fix);
    if (length == sizeof header && header.version != REGION_VERSION)
        return refuse(why, name,
                      "it has version %" PRIu32
                      ", and this is version %d; %s once its members have ended",
                      header.version, REGION_VERSION, fix);
    /* A hole could not be filled if memory ran out, and that would be SIGBUS. */
    if ((uint64_t)status.st_size < sizeof(struct region) ||
        (uint64_t)status.st_blocks * 512 < sizeof(struct region))
        return refuse(why, name, "it is truncated; %s", fix);
    if (header.size != sizeof(struct region) || (uint64_t)status.st_size != header.size)
        return refuse(why, name, "it is corrupt: its size is wrong; %s", fix);
    if (!os_clock_has_fingerprint(header.clock_fingerprint))
        return refuse(why, name,
                      "its clock is another time namespace's; mount /proc, or choose another name");
    return SHARED_OK;
}

static bool has_one_user(const struct stat *status)
{
    return !(status->st_mode & (S_IRWXG | S_IRWXO | HAS_GUESTS)) && status->st_uid == os_user();
}

bool shared_has_one_user(const struct domain *domain, const char *path)
{
    struct stat status;

    return domain->is_single_user ||
           (os_stat(path, &status) == 0 && os_file_identity(&status) == domain->identity &&
            has_one_user(&status));
}

static long guest_fd_end(void)
{
    struct rlimit limit = {.rlim_cur = GUEST_FD_END};

    os_syscall(SYS_prlimit64, 0, RLIMIT_NOFILE, 0, (long)&limit);
    return (long)min_u64(limit.rlim_cur, GUEST_FD_END);
}

int shared_admit_guest(const struct domain *domain, const char *path, bool wants_descriptor)
{
    const int fd = os_open(path, O_RDWR | O_NOFOLLOW, 0);
    struct stat status;
    long copy = -1;

    if (fd < 0)
        return -1;
    if (os_fstat(fd, &status) == 0 && os_file_identity(&status) == domain->identity &&
        os_syscall(SYS_fchmod, fd, (status.st_mode & ALLPERMS) | HAS_GUESTS) == 0 &&
        wants_descriptor)
        copy = os_syscall(SYS_fcntl, fd, F_DUPFD, guest_fd_end() - GUEST_FDS);
    os_close(fd);
    return copy >= 0 ? (int)copy : -1;
}

/* The limit may have been changed since. */
static int find_guest_fd(const char *path)
{
    const long ends[] = {guest_fd_end(), GUEST_FD_END};
    struct stat status;

    if (os_stat(path, &status) != 0 || !(status.st_mode & HAS_GUESTS))
        return -1;
    for (size_t i = 0; i < ARRAY_LENGTH(ends) * GUEST_FDS; i++) {
        const int fd = (int)(ends[i / GUEST_FDS] - GUEST_FDS + (long)(i % GUEST_FDS));

        if (os_fd_identity(fd) == os_file_identity(&status))
            return fd;
    }
    return -1;
}

bool shared_repair_fault(const void *address)
{
    struct region *const region = mapped;

    if (region == NULL || (uintptr_t)address - (uintptr_t)region >= sizeof *region ||
        os_syscall(SYS_mmap, (long)region, sizeof *region, PROT_READ | PROT_WRITE,
                   MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1) != (long)region)
        return false;
    was_repaired = true;
    return true;
}

bool shared_was_repaired(void)
{
    return was_repaired;
}

void shared_close(struct domain *domain)
{
    if (mapped == domain->region)
        mapped = NULL;
    domain_close(domain);
}

static enum shared_result map_region(struct domain *domain, int fd, const char *name,
                                     struct rules_error *why)
{
    void *const memory = os_map_shared(sizeof(struct region), fd);
    struct stat status = {0};

    if (memory == NULL)
        return refuse(why, name, "cannot map it: out of memory");
    os_fstat(fd, &status);
    mapped = memory;
    *domain = (struct domain){
        .region = memory,
        .member = (uint32_t)os_pid(),
        .is_shared = true,
        .identity = os_file_identity(&status),
        .is_single_user = has_one_user(&status) && status.st_uid != 0,
    };
    return SHARED_OK;
}

enum shared_result shared_open(struct domain *domain, const struct address *address,
                               struct rules_error *why)
{
    const int guest_fd = find_guest_fd(address->path);
    const int fd = guest_fd > 0 ? guest_fd : os_open(address->path, O_RDWR | O_NOFOLLOW, 0);

    if (fd == -ENOENT) {
        refuse(why, address->name, "it does not exist; 'rwsched list' shows those that do");
        return SHARED_ABSENT;
    }
    if (fd == -EACCES)
        return refuse(why, address->name,
                      "it belongs to another user; choose another name, or set "
                      "RWSCHED_GROUP for its creator and its members");
    if (fd < 0)
        return refuse(why, address->name, "cannot open %.300s: %s", address->path,
                      strerrordesc_np(-fd));

    enum shared_result result =
        check_file(fd, address, guest_fd > 0 || (address->is_administered && os_user() == 0), why);

    if (result == SHARED_OK)
        result = map_region(domain, fd, address->name, why);
    if (fd != guest_fd)
        os_close(fd);
    else if (result == SHARED_OK)
        domain->guest_fd = fd;
    if (result == SHARED_OK && !catalog_is_sound(domain->region)) {
        shared_close(domain);
        return refuse(why, address->name, "it is corrupt; remove it with 'rwsched remove'");
    }
    return result;
}

bool shared_is_region(const char *path)
{
    char start[sizeof magic];

    return os_read_file(path, start, sizeof start) == sizeof start &&
           memcmp(start, magic, sizeof magic) == 0;
}

/* Takes all the memory now. Returns 0 or -errno. */
static long allocate(int fd)
{
    struct rlimit limit;
    long result;

    /* Passing the limit would send the host a signal. */
    if (os_syscall(SYS_prlimit64, 0, RLIMIT_FSIZE, 0, (long)&limit) == 0 &&
        limit.rlim_cur < sizeof(struct region))
        return -EFBIG;
    do
        result = os_syscall(SYS_fallocate, fd, 0, 0, sizeof(struct region));
    while (result == -EINTR);
    return result;
}

/* Returns 0 or -errno. A service mostly runs in the group already, and its unit may forbid chown.
 */
static long give_to_group(int fd, gid_t group)
{
    struct stat status;

    if (group == NO_GROUP || (os_fstat(fd, &status) == 0 && status.st_gid == group))
        return 0;
    return filter_allows_chown() ? os_syscall(SYS_fchown, fd, -1, group) : -EPERM;
}

static enum shared_result prepare_file(int fd, const struct address *address,
                                       struct rules_error *why)
{
    const bool has_group = address->group != NO_GROUP;

    if (!is_in_memory(fd))
        return refuse(why, address->name, "its directory is not on tmpfs; choose one that is");

    long result = give_to_group(fd, address->group);

    if (result == 0)
        result = os_syscall(SYS_fchmod, fd, S_IRUSR | S_IWUSR | (has_group ? GROUP_MODE : 0));
    if (result != 0)
        return refuse(why, address->name, "cannot give it to the group: %s; run in that group",
                      strerrordesc_np((int)-result));
    result = allocate(fd);
    if (result != 0)
        return refuse(why, address->name, "cannot get %zu MiB for %.300s: %s; make room there",
                      (size_t)divide_up(sizeof(struct region), MIB), address->path,
                      strerrordesc_np((int)-result));
    return SHARED_OK;
}

int shared_create(struct domain *domain, const struct address *address, struct rules_error *why)
{
    char buffer[PATH_MAX];
    struct text directory = text_over(buffer, sizeof buffer);

    text_add_bytes(&directory, address->path,
                   (size_t)(strrchr(address->path, '/') + 1 - address->path));

    const int fd =
        (int)os_syscall(SYS_openat, AT_FDCWD, (long)buffer, O_RDWR | O_TMPFILE | O_CLOEXEC, 0600);

    if (fd < 0) {
        refuse(why, address->name, "cannot make a file in %.300s: %s", buffer,
               strerrordesc_np(-fd));
        return -1;
    }
    if (prepare_file(fd, address, why) != SHARED_OK ||
        map_region(domain, fd, address->name, why) != SHARED_OK) {
        os_close(fd);
        return -1;
    }
    domain->region->header = (struct region_header){
        .version = REGION_VERSION,
        .creator = domain->member,
        .size = sizeof(struct region),
        .created_at = os_now(),
        .clock_fingerprint = os_clock_fingerprint(),
    };
    memcpy(domain->region->header.magic, magic, sizeof magic);
    catalog_init(domain->region);
    return fd;
}

enum shared_result shared_publish(int fd, const struct address *address, struct rules_error *why)
{
    char buffer[48];
    struct text link = text_over(buffer, sizeof buffer);

    text_printf(&link, "/proc/self/fd/%d", fd);
    /* The first needs /proc; the second, before Linux 6.10, privilege. */
    long result = os_syscall(SYS_linkat, AT_FDCWD, (long)buffer, AT_FDCWD, (long)address->path,
                             AT_SYMLINK_FOLLOW);

    if (result == -ENOENT)
        result = os_syscall(SYS_linkat, fd, (long)"", AT_FDCWD, (long)address->path, AT_EMPTY_PATH);
    if (result == 0)
        return SHARED_OK;

    const int error = (int)-result;

    refuse(why, address->name, "cannot make %.300s: %s", address->path, strerrordesc_np(error));
    return error == EEXIST ? SHARED_TAKEN : SHARED_REFUSED;
}
