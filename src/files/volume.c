#include "files/volume.h"

#include "domain/disks.h"
#include "os/clock.h"
#include "os/log.h"
#include "process/process.h"

#include <sys/resource.h>
#include <sys/statfs.h>
#include <sys/sysmacros.h>

/* A number is used again after an unmount, so what is known of one lasts only for an epoch of this
 * length, and only while the file system looks the same. */
#define CACHE_EPOCH (4 * SECOND)

enum {
    KNOWN_VOLUMES = 128,
};

/* Packed, so that it needs no lock. */
struct volume {
    uint32_t key;
    uint16_t flags;
    uint16_t device;
};

static _Atomic struct volume volumes[KNOWN_VOLUMES];
static bool kernel_counts_io;

void volume_start(bool has_proc)
{
    struct rusage usage = {0};

    /* No process gets this far without a page fault. */
    os_syscall(SYS_getrusage, RUSAGE_THREAD, (long)&usage);
    kernel_counts_io =
        usage.ru_minflt != 0 && (!has_proc || os_can_access("/proc/thread-self/io", F_OK));
}

bool volume_kernel_counts_io(void)
{
    return kernel_counts_io;
}

static uint32_t cache_key(int fd, dev_t number, mode_t type)
{
    uint64_t key = (number * SCATTER + type) * SCATTER + os_now() / CACHE_EPOCH;
    struct statfs file_system = {0};

    if (major(number) == 0) {
        os_syscall(SYS_fstatfs, fd, (long)&file_system);
        key = (key * SCATTER + (uint64_t)file_system.f_type) * SCATTER + file_system.f_blocks +
              (uint32_t)file_system.f_fsid.__val[0];
    }
    return (uint32_t)(key * SCATTER >> 32) | 1;
}

static struct volume find_volume(struct location *location)
{
    struct domain *const domain = &process.domain;

    if (location->storage == STORAGE_NONE)
        return (struct volume){0};

    const dev_t disk = disks_resolve(domain, location);
    const int device = disks_device_for(domain, disk);

    if (device == NO_ROOM) {
        WARN_ONCE("no room for device %u:%u; its I/O is not scheduled", major(disk), minor(disk));
        location->varies_by_file = true;
        return (struct volume){0};
    }
    if (domain->is_shared)
        other_io_start(domain->region, (size_t)device);
    if (location->is_guess && disks_may_be_missed(domain->region, (size_t)device))
        WARN_ONCE("cannot see which disk %u:%u is on, so lines for a device may miss it; mount "
                  "/sys and /proc, or name it in the rules",
                  major(disk), minor(disk));
    return (struct volume){
        .flags =
            (uint16_t)(FD_SCHEDULED | (location->is_on_overlay ? FD_ON_OVERLAY : 0) |
                       (location->storage == STORAGE_MEMORY ? FD_IN_MEMORY : 0) |
                       (location->storage == STORAGE_COUNTED && kernel_counts_io ? FD_COUNTED : 0)),
        .device = (uint16_t)device,
    };
}

uint16_t volume_examine(int fd, const struct stat *status, uint16_t *device)
{
    const dev_t number = S_ISBLK(status->st_mode) ? status->st_rdev : status->st_dev;
    const uint32_t key = cache_key(fd, number, status->st_mode & S_IFMT);
    /* An overlay shows less of a directory than of a file. */
    _Atomic struct volume *const cached =
        &volumes[((major(number) * 7 + minor(number)) * 2 + S_ISDIR(status->st_mode)) %
                 KNOWN_VOLUMES];
    struct volume volume = *cached;

    if (volume.key != key) {
        struct location location = storage_locate(fd, status);

        volume = find_volume(&location);
        volume.key = key;
        if (!location.varies_by_file)
            *cached = volume;
    }
    *device = volume.device;
    return volume.flags;
}

void volume_forget_all(void)
{
    for (size_t i = 0; i < KNOWN_VOLUMES; i++)
        volumes[i] = (struct volume){0};
}
