#include "cache/residency.h"

#include "files/fd_table.h"
#include "os/filter_probe.h"
#include "os/system.h"
#include "process/process.h"

#include <sys/auxv.h>

struct residency residency_of(int fd, struct range range)
{
    const uint64_t page = getauxval(AT_PAGESZ);
    const uint64_t span[] = {range.start, range_length(range)};
    uint64_t pages[5] = {0};
    struct fd_entry *const entry = fd_find(fd);
    /* An overlay's own inode has no pages, and is what the kernel would tell of. */
    const bool is_known = (entry == NULL || !(fd_state_of(entry).flags & FD_ON_OVERLAY)) &&
                          filter_allows_rare(RARE_CACHESTAT) &&
                          os_syscall(SYS_cachestat, fd, (long)span, (long)pages) == 0;

    return (struct residency){pages[0] * page, pages[1] * page, pages[2] * page, is_known};
}

void residency_drop(int fd, struct range range)
{
    const struct residency before = residency_of(fd, range);

    os_syscall(SYS_fadvise64, fd, (long)range.start, (long)range_length(range),
               POSIX_FADV_DONTNEED);
    if (process.ledger != NULL)
        process.ledger->dropped +=
            before.is_known ? subtract_or_zero(before.cached, residency_of(fd, range).cached)
                            : range_length(range);
}
