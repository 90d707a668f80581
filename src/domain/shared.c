#include "domain/shared.h"

#include "domain/catalog.h"
#include "os/clock.h"
#include "os/filter_probe.h"
#include "os/system.h"
#include "os/text.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <inttypes.h>
#include <linux/magic.h>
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
    text_printf(&text, "domain '%.200s': ", name);
    TEXT_ADD_FORMAT(&text, format);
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
    const bool is_path = name[0] == '/';
    const struct text path =
        TEXT_JOIN(address->path, is_path ? "" : SHARED_DIRECTORY "/" SHARED_PREFIX, name);

    address->name = name;
    address->is_administered = false;
    address->group = group != NULL ? find_group(group) : NO_GROUP;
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
    const struct stat status = os_status(fd);

    if (!S_ISREG(status.st_mode) || !is_in_memory(fd))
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
        (uint64_t)status.st_blocks * SECTOR < sizeof(struct region))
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

bool shared_has_other_users(const char *path)
{
    struct stat status;

    return os_stat(path, &status) == 0 && !has_one_user(&status);
}

static long guest_fd_end(void)
{
    return (long)min_u64(os_resource_limit(RLIMIT_NOFILE, GUEST_FD_END), GUEST_FD_END);
}

int shared_admit_guest(const struct domain *domain, const char *path, bool wants_descriptor)
{
    const int fd = os_open(path, O_RDWR, 0);
    long copy = -1;

    if (os_fd_identity(fd) == domain->identity &&
        os_syscall(SYS_fchmod, fd, (os_status(fd).st_mode & ALLPERMS) | HAS_GUESTS) == 0 &&
        wants_descriptor)
        copy = os_syscall(SYS_fcntl, fd, F_DUPFD, guest_fd_end() - GUEST_FDS);
    os_close(fd);
    return copy >= 0 ? (int)copy : -1;
}

/* The limit may have been changed since. */
static int find_guest_fd(uint64_t identity)
{
    const long ends[] = {guest_fd_end(), GUEST_FD_END};

    for (size_t i = 0; i < ARRAY_LENGTH(ends) * GUEST_FDS; i++) {
        const int fd = (int)(ends[i / GUEST_FDS] - GUEST_FDS + (long)(i % GUEST_FDS));

        if (os_fd_identity(fd) == identity)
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

void shared_settle(struct domain *domain)
{
    if (domain->is_shared && domain->fd >= 0 &&
        (domain->guest_fd == 0 || domain->fd != domain->guest_fd))
        os_close(domain->fd);
    domain->fd = -1;
}

void shared_close(struct domain *domain)
{
    shared_settle(domain);
    if (mapped == domain->region)
        mapped = NULL;
    domain_close(domain);
}

static enum shared_result map_region(struct domain *domain, int fd, const char *name,
                                     struct rules_error *why)
{
    void *const memory = os_map_shared(sizeof(struct region), fd);
    const struct stat status = os_status(fd);

    if (memory == NULL)
        return refuse(why, name, "cannot map it: out of memory");
    mapped = memory;
    *domain = (struct domain){
        .region = memory,
        .member = (uint32_t)os_pid(),
        .is_shared = true,
        .is_named = !shared_is_private(name),
        .fd = fd,
        .identity = os_file_identity(&status),
        .is_single_user = has_one_user(&status) && status.st_uid != 0,
    };
    return SHARED_OK;
}

/* Closes the descriptor on failure, unless it is a guest's. */
static enum shared_result adopt(struct domain *domain, int fd, bool is_guest,
                                const struct address *address, struct rules_error *why)
{
    enum shared_result result =
        check_file(fd, address, is_guest || (address->is_administered && os_user() == 0), why);

    if (result == SHARED_OK)
        result = map_region(domain, fd, address->name, why);
    if (result != SHARED_OK && !is_guest)
        os_close(fd);
    if (result != SHARED_OK)
        return result;
    domain->guest_fd = is_guest ? fd : 0;
    if (catalog_is_sound(domain->region))
        return SHARED_OK;
    shared_close(domain);
    return refuse(why, address->name, "it is corrupt; remove it with 'rwsched remove'");
}

enum shared_result shared_open(struct domain *domain, const struct address *address,
                               struct rules_error *why)
{
    struct stat status;
    const int guest_fd = os_stat(address->path, &status) == 0 && (status.st_mode & HAS_GUESTS)
                             ? find_guest_fd(os_file_identity(&status))
                             : -1;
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
    return adopt(domain, fd, guest_fd > 0, address, why);
}

/* Looks first, since the path may by now be a device's or a pipe's. */
static int open_same(const char *path, uint64_t identity)
{
    const int fd = os_path_identity(path) == identity ? os_open(path, O_RDWR, 0) : -1;

    if (fd < 0 || os_fd_identity(fd) == identity)
        return fd;
    os_close(fd);
    return -1;
}

bool shared_reopen(struct domain *domain, struct address *address, uint64_t identity, pid_t monitor)
{
    char buffer[48];
    struct text link = text_over(buffer, sizeof buffer);
    struct rules_error why;
    int fd = open_same(address->path, identity);

    text_printf(&link, "/proc/%d/fd/%d", (int)monitor, MONITOR_FD);
    if (fd < 0 && (fd = open_same(buffer, identity)) >= 0)
        memcpy(address->path, buffer, sizeof buffer);

    const int guest_fd =
        fd < 0 || (os_status(fd).st_mode & HAS_GUESTS) ? find_guest_fd(identity) : -1;

    if (guest_fd > 0)
        os_close(fd);
    return (fd >= 0 || guest_fd > 0) &&
           adopt(domain, guest_fd > 0 ? guest_fd : fd, guest_fd > 0, address, &why) == SHARED_OK;
}

static struct flock byte_of(uint64_t job, short type)
{
    return (struct flock){.l_type = type, .l_start = (off_t)(job >> 2), .l_len = 1};
}

void shared_attend(int fd, uint64_t job)
{
    struct flock lock = byte_of(job, F_RDLCK);

    os_syscall(SYS_fcntl, fd, F_OFD_SETLK, (long)&lock);
}

bool shared_is_attended(int fd, uint64_t job)
{
    struct flock lock = byte_of(job, F_WRLCK);

    return os_syscall(SYS_fcntl, fd, F_OFD_GETLK, (long)&lock) == 0 && lock.l_type != F_UNLCK;
}

int shared_leave(const struct domain *domain, const char *path)
{
    const int fd = open_same(path, domain->identity);

    if (fd >= 0 && !was_repaired)
        os_syscall(SYS_mmap, (long)domain->region, sizeof *domain->region, PROT_READ | PROT_WRITE,
                   MAP_FIXED | MAP_SHARED, fd);
    return fd;
}

bool shared_is_private(const char *name)
{
    return strncmp(name, PRIVATE_PREFIX, strlen(PRIVATE_PREFIX)) == 0;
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
    long result;

    /* Passing the limit would send the host a signal. */
    if (os_resource_limit(RLIMIT_FSIZE, RLIM_INFINITY) < sizeof(struct region))
        return -EFBIG;
    do
        result = os_syscall(SYS_fallocate, fd, 0, 0, sizeof(struct region));
    while (result == -EINTR);
    return result;
}

/* Returns 0 or -errno. A service is mostly in the group already, and may be forbidden chown. */
static long give_to_group(int fd, gid_t group)
{
    if (group == NO_GROUP || os_status(fd).st_gid == group)
        return 0;
    return filter_allows_rare(RARE_CHOWN) ? os_syscall(SYS_fchown, fd, -1, group) : -EPERM;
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

bool shared_create(struct domain *domain, const struct address *address, bool stays_nameless,
                   struct rules_error *why)
{
    struct text directory = TEXT_OF_SIZE(PATH_MAX);

    text_add_bytes(&directory, address->path,
                   (size_t)(strrchr(address->path, '/') + 1 - address->path));

    const int fd = (int)(stays_nameless ? os_syscall(SYS_memfd_create, (long)"rwsched", MFD_CLOEXEC)
                                        : os_syscall(SYS_openat, AT_FDCWD, (long)directory.data,
                                                     O_RDWR | O_TMPFILE | O_CLOEXEC, 0600));

    if (fd < 0) {
        refuse(why, address->name, "cannot make a file in %.300s: %s", directory.data,
               strerrordesc_np(-fd));
        return false;
    }
    if (prepare_file(fd, address, why) != SHARED_OK ||
        map_region(domain, fd, address->name, why) != SHARED_OK) {
        os_close(fd);
        return false;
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
    return true;
}

enum shared_result shared_publish(int fd, const struct address *address, struct rules_error *why)
{
    char buffer[48];

    TEXT_JOIN(buffer, "/proc/self/fd/", figure_of_number((uint64_t)fd).text);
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

bool shared_job_is_over(int fd, const struct ledger *ledger, uint64_t job)
{
    /* A process counts as starting or traced before it lets go of its lock, and locks before it
     * counts as started. */
    return !ledger_awaits_start(ledger) && ledger->tracer == 0 && !shared_is_attended(fd, job) &&
           !ledger_awaits_start(ledger) && ledger->tracer == 0;
}
