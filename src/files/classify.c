#include "files/classify.h"

#include "files/volume.h"
#include "os/filter.h"
#include "os/log.h"
#include "process/bus_error.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/magic.h>
#include <sched.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    SHORT_PATH = 384,
};

THREAD_LOCAL uint16_t thread_chosen_class;

static _Atomic bool has_proc;
static atomic_flag is_following = ATOMIC_FLAG_INIT;
static _Atomic uint32_t times_followed;
/* Status flags belong to the open file, which other numbers may share. So a change is counted, and
 * each entry reads its flags again when it is next used. */
static _Atomic uint32_t flag_changes;
static char invoked_name[NAME_MAX + 1];
static char kernel_name[16];

void classify_root_changed(void)
{
    has_proc = os_can_access("/proc/thread-self/fd", F_OK);
}

void classify_start(void)
{
    /* Copied now, before the program writes a title over it. */
    TEXT_JOIN(invoked_name, program_invocation_short_name);
    os_syscall(SYS_prctl, PR_GET_NAME, (long)kernel_name);
    classify_root_changed();
    volume_start(has_proc);
}

static uint16_t flags_from_status(long status_flags)
{
    const long access = status_flags & O_ACCMODE;

    return (uint16_t)((access == O_RDONLY || access == O_RDWR ? FD_READABLE : 0) |
                      (access == O_WRONLY || access == O_RDWR ? FD_WRITABLE : 0) |
                      (status_flags & O_DIRECT ? FD_DIRECT : 0) |
                      (status_flags & O_DSYNC ? FD_SYNCHRONOUS : 0) |
                      (status_flags & O_APPEND ? FD_APPENDS : 0));
}

/* Returns false if the buffer is too small. */
static bool read_path(int fd, char *path, size_t size)
{
    static const char deleted[] = " (deleted)";
    const bool is_whole = os_fd_path(fd, path, size);
    const size_t length = strlen(path);
    char *const suffix = path + subtract_or_zero(length, strlen(deleted));

    if (strcmp(suffix, deleted) == 0 && os_status(fd).st_nlink == 0)
        *suffix = '\0';
    return is_whole;
}

__attribute__((noinline)) static void log_plan(const struct file_facts *file, size_t device)
{
    const dev_t number = catalog_device_number(process.domain.region, device);
    struct text description = TEXT_OF_SIZE(512);

    plan_describe(file, &description);
    log_line(LOG_DEBUG, "fd %d %.400s: device %u:%u, %s, %s", file->fd, file->path, major(number),
             minor(number), file->is_direct ? "direct" : "buffered", description.data);
}

static uint16_t plan_with_path(int fd, struct fd_state state, const char *path)
{
    struct file_facts file = {
        .fd = fd, .program_names = {invoked_name, kernel_name}, .environment = environ};

    if (principal != NULL)
        file = principal->file;
    file.path = path;
    file.is_direct = (state.flags & FD_DIRECT) != 0;
    if (log_wants(LOG_DEBUG) && fd != NO_DESCRIPTOR)
        log_plan(&file, state.device);
    return plan_for_file(&file);
}

/* Kept apart, because we may be on a signal handler's small stack. */
__attribute__((noinline)) static uint16_t plan_with_long_path(int fd, struct fd_state state)
{
    char path[PATH_MAX + 1];

    read_path(fd, path, sizeof path);
    return plan_with_path(fd, state, path);
}

static uint16_t find_plan(int fd, struct fd_state state, const char *known_path)
{
    char path[SHORT_PATH];

    if (known_path == NULL && plan_needs_paths() && !filter_allows(SYS_readlinkat, AT_FDCWD))
        WARN_ONCE("the seccomp filter forbids readlinkat, so match lines cannot see paths; allow "
                  "that call");
    if (known_path != NULL || !plan_needs_paths())
        return plan_with_path(fd, state, known_path != NULL ? known_path : "");
    return read_path(fd, path, sizeof path) ? plan_with_path(fd, state, path)
                                            : plan_with_long_path(fd, state);
}

/* Returns a state with no flags if nothing should be remembered. */
static struct fd_state examine(int fd, struct fd_entry *entry, const char *known_path)
{
    struct fd_state before = fd_state_of(entry);
    struct fd_state state = {.generation = before.generation, .flags = FD_PASSES};
    const uint32_t followed = times_followed;
    const uint32_t changes = flag_changes;
    struct stat status;

    if (process.phase == PROCESS_STARTING || process.phase == PROCESS_STOPPED ||
        process_is_vfork_child() || os_fstat(fd, &status) != 0)
        return (struct fd_state){0};
    if (process_is_active() && (S_ISREG(status.st_mode) || S_ISBLK(status.st_mode))) {
        const long status_flags =
            principal != NULL ? principal->status_flags : os_syscall(SYS_fcntl, fd, F_GETFL);
        const uint16_t flags = volume_examine(fd, &status, &state.device);

        if (flags != 0 && status_flags >= 0 && !(status_flags & O_PATH)) {
            state.flags = flags | flags_from_status(status_flags);
            state.plan = find_plan(fd, state, known_path);
        }
    }
    entry->identity = os_file_identity(&status);
    entry->flags_seen = changes;
    /* This fails if the number was closed meanwhile. */
    atomic_compare_exchange_strong(&entry->state, &before, state);
    if (followed != times_followed)
        fd_reconsider(entry);
    return state;
}

/* After a reload, every open file is classified again: unless its path could not be found again. */
__attribute__((noinline)) static void follow_reload(void)
{
    if (atomic_flag_test_and_set(&is_following))
        return;
    if (plan_follow_rules()) {
        volume_forget_all();
        times_followed++;
        FOR_EACH_FD (fd, entry, 0, UINT_MAX) {
            if ((has_proc || !plan_needs_paths()) && (fd_state_of(entry).flags & FD_SCHEDULED))
                fd_reconsider(entry);
        }
    }
    atomic_flag_clear(&is_following);
}

void classify_after_fork(void)
{
    atomic_flag_clear(&is_following);
}

HOT void classify_follow_rules(void)
{
    if (!process_is_active())
        return;
    bus_error_unblock();
    if (process.followed_generation != process.domain.region->catalog.generation)
        follow_reload();
}

static bool lacks_paths(void)
{
    return process_is_active() && plan_needs_paths() && !has_proc;
}

/* Returns whether they had changed. */
static bool refresh_flags(int fd, struct fd_entry *entry)
{
    struct fd_state before = fd_state_of(entry);
    struct fd_state after = before;

    entry->flags_seen = flag_changes;
    after.flags = (uint16_t)((before.flags & ~FD_STATUS_FLAGS) |
                             flags_from_status(os_syscall(SYS_fcntl, fd, F_GETFL)));
    if (after.flags == before.flags)
        return false;
    if (lacks_paths())
        atomic_compare_exchange_strong(&entry->state, &before, after);
    else
        fd_reconsider(entry);
    return true;
}

HOT bool classify_file(int fd, struct route *route)
{
    classify_follow_rules();
    route->fd = fd;
    route->entry = fd_find(fd);
    route->state = route->entry != NULL ? fd_state_of(route->entry) : (struct fd_state){0};
    if (route_has(route, FD_SCHEDULED) && route->entry->flags_seen != flag_changes &&
        refresh_flags(fd, route->entry))
        route->state = fd_state_of(route->entry);
    if (route->state.flags == 0) {
        if (process.phase == PROCESS_STARTING)
            return false;
        route->entry = fd_find_or_add(fd);
        if (route->entry != NULL)
            route->state = examine(fd, route->entry, NULL);
    }
    return route_has(route, FD_SCHEDULED) && process_is_active();
}

struct route route_detached(struct fd_state state)
{
    static struct fd_entry nobodys;

    return (struct route){.entry = &nobodys, .fd = NO_DESCRIPTOR, .state = state};
}

bool classify_place(int fd, const char *name, struct route *route)
{
    struct fd_state state = {0};
    struct stat status;
    char buffer[SHORT_PATH + NAME_MAX] = "";
    struct text path = text_over(buffer, sizeof buffer);

    classify_follow_rules();
    if (os_fstat(fd, &status) != 0 || !(S_ISDIR(status.st_mode) || S_ISREG(status.st_mode)) ||
        (major(status.st_dev) == 0 && os_file_system_type(fd) == TMPFS_MAGIC))
        return false;
    state.flags = volume_examine(fd, &status, &state.device);
    if (state.flags == 0)
        return false;
    if (plan_needs_paths()) {
        read_path(fd, buffer, SHORT_PATH);
        path.length = strlen(buffer);
        text_add(&path, S_ISDIR(status.st_mode) && path.length > 1 ? "/" : "");
        text_add(&path, name != NULL ? name : "");
    }
    state.flags |= FD_READABLE | FD_WRITABLE;
    state.plan = plan_with_path(NO_DESCRIPTOR, state, buffer);
    *route = route_detached(state);
    return true;
}

bool classify_path(int at, const char *path, struct route *route)
{
    const char *const slash = path != NULL ? strrchr(path, '/') : NULL;

    if (at >= 0 && slash == NULL)
        return classify_place(at, path, route);

    /* We may be on a signal handler's small stack. A long path is cut back to an ancestor. */
    char buffer[SHORT_PATH];
    const char *const end =
        slash != NULL ? memrchr(path, '/', strnlen(path, sizeof buffer - 1)) : NULL;
    struct text name = text_over(buffer, sizeof buffer);

    text_add_bytes(&name, end != NULL ? path : ".", end != NULL ? (size_t)(end + 1 - path) : 1);

    const int directory =
        (int)os_syscall(SYS_openat, at, (long)buffer, O_PATH | O_DIRECTORY | O_CLOEXEC);
    const bool is_scheduled =
        directory >= 0 && classify_place(directory, slash != NULL ? slash + 1 : path, route);

    os_close(directory);
    return is_scheduled;
}

static uint8_t find_lane(const struct route *route)
{
    const struct lanes *const lanes = &device_at(process_scheduler(), route->state.device)->lanes;
    unsigned cpu = 0;
    unsigned node = 0;

    if (lanes->groups <= 1 && !lanes->is_duplex)
        return (uint8_t)route->state.device;
    if (lanes->groups > 1)
        getcpu(&cpu, &node);
    return scheduler_lane(process_scheduler(), (uint8_t)route->state.device, route->dir,
                          lanes->is_by_node ? node : cpu);
}

HOT bool classify_call(struct route *route, enum operation operation, uint64_t size)
{
    route->dir = operation == OP_READ ? DIR_READ : DIR_WRITE;
    route->lane = find_lane(route);

    uint16_t verdict = atomic_load_explicit(&route->entry->chosen_class, memory_order_relaxed);

    if (verdict == 0)
        verdict = thread_chosen_class;
    if (verdict == 0)
        verdict = plan_class(route->state.plan, operation, size);

    struct placement placement = {verdict % BY_FOREIGN_LINE, verdict % BY_FOREIGN_LINE};

    if (process.job.has_caps || ((verdict & BY_FOREIGN_LINE) && process.job.has_bounds))
        placement =
            job_place(&process.job, &process.domain, placement.class_id, verdict & BY_FOREIGN_LINE);
    route->class_id = placement.class_id;
    route->node = placement.node;
    route->class_flags = catalog_class_flags(process.domain.region, placement.node);
    /* There is no disk to yield on. */
    if (route_has(route, FD_IN_MEMORY))
        route->class_flags &= CLASS_CHARGES_HITS;
    return operation == OP_SYNC ||
           route_has(route, operation == OP_READ ? FD_READABLE : FD_WRITABLE);
}

bool route_is_current(const struct route *route, struct stat *status)
{
    const uint64_t identity = route->entry->identity;

    if (!fd_is_same_file(route->fd, route->state, identity, status)) {
        fd_forget(route->entry);
        return false;
    }
    /* It has been copied up, perhaps to another disk. */
    if (os_file_identity(status) != identity)
        fd_reconsider(route->entry);
    return true;
}

bool classify_is_parents(const struct fd_entry *entry)
{
    return (entry->pins | entry->chosen_class | entry->lock | entry->unflushed | entry->scratch |
            entry->last_own | (unsigned)entry->below) != 0 &&
           process_is_vfork_child();
}

static void forget_number(int fd)
{
    struct fd_entry *const entry = fd_find(fd);

    if (entry == NULL || (unsigned)fd >= fd_table_end() || classify_is_parents(entry))
        return;
    fd_forget(entry);
    if (entry->chosen_class != 0)
        entry->chosen_class = 0;
}

/* Without /proc, the moment of opening is the only one at which a file has a name. */
__attribute__((noinline)) static void examine_by_name(int fd, int directory_fd, const char *path)
{
    struct fd_entry *const entry = fd_find_or_add(fd);
    char buffer[PATH_MAX];
    struct text absolute = text_over(buffer, sizeof buffer);

    if (path[0] != '/' && directory_fd == AT_FDCWD &&
        os_syscall(SYS_getcwd, (long)buffer, sizeof buffer) > 0) {
        absolute.length = strlen(buffer);
        text_add(&absolute, absolute.length > 1 ? "/" : "");
    }
    text_add(&absolute, strncmp(path, "./", 2) == 0 ? path + 2 : path);
    if (entry != NULL)
        examine(fd, entry, buffer);
}

int classify_opened(int fd, int directory_fd, const char *path)
{
    forget_number(fd);

    if (fd >= 0 && path != NULL && lacks_paths())
        examine_by_name(fd, directory_fd, path);
    return fd;
}

int classify_duplicated(int fd, int original)
{
    if (fd < 0 || fd == original)
        return fd;
    forget_number(fd);

    struct fd_entry *const source = process_is_active() ? fd_find(original) : NULL;
    struct fd_entry *const copy = source != NULL ? fd_find_or_add(fd) : NULL;

    if (copy != NULL && lacks_paths() && !process_is_vfork_child()) {
        struct fd_state state = fd_state_of(source);

        state.generation = fd_state_of(copy).generation;
        copy->identity = source->identity;
        copy->state = state;
    }
    return fd;
}

void classify_flags_changed(int fd)
{
    if (!fd_passes(fd))
        flag_changes++;
}
