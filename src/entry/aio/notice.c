#include "entry/aio/notice.h"

#include "entry/aio/kernel.h"

static bool is_eventfd(struct aio_context *context, const struct aio_request *request,
                       struct fd_entry *entry)
{
    const int fd = (int)request->iocb.u.c.resfd;
    struct fd_state state = fd_state_of(entry);
    struct iocb trial = {.aio_fildes = request->kind == AIO_TRANSFER ? request->route.fd : fd};

    if (state.flags & FD_EVENTFD)
        return true;
    io_set_eventfd(&trial, fd);
    if (!aio_kernel_would_accept(context, &trial,
                                 request->kind == AIO_TRANSFER ? request->route.dir : DIR_READ))
        return false;
    entry->identity = os_fd_identity(fd);
    atomic_compare_exchange_strong(
        &entry->state, &state,
        ((struct fd_state){.generation = state.generation, .flags = FD_PASSES | FD_EVENTFD}));
    return true;
}

bool aio_notice_take_over(struct aio_context *context, struct aio_request *request)
{
    const int fd = (int)request->iocb.u.c.resfd;
    struct fd_entry *const entry = fd_find_or_add(fd);

    if (entry == NULL || !is_eventfd(context, request, entry)) {
        request->notice = (struct aio_notice){.fd = fd, .identity = os_fd_identity(fd)};
        return false;
    }
    request->iocb.u.c.flags &= ~(unsigned)IOCB_HAS_EVENTFD;
    request->notice = (struct aio_notice){.fd = fd, .identity = entry->identity};
    entry->pins++;
    request->notice.pinned = entry;
    return true;
}

void aio_notice_move(struct aio_notice *notice, unsigned last)
{
    long copy =
        os_syscall(SYS_fcntl, notice->fd, F_DUPFD_CLOEXEC, (long)max_u64(HIGH_FD, last + 1UL));

    if (copy < 0)
        copy = os_syscall(SYS_fcntl, notice->fd, F_DUPFD_CLOEXEC, last + 1L);

    struct aio_notice moved = {.pinned = copy > (long)last ? fd_find_or_add((int)copy) : NULL,
                               .identity = notice->identity,
                               .fd = (int)copy,
                               .is_copy = true};

    /* The number is the program's to close, even if we made it. */
    notice->is_copy = false;
    aio_notice_release(notice);
    if (moved.pinned != NULL) {
        moved.pinned->pins++;
        *notice = moved;
    } else {
        os_close((int)copy);
    }
}

void aio_notice_release(struct aio_notice *notice)
{
    if (notice->is_copy && os_fd_identity(notice->fd) == notice->identity)
        os_close(notice->fd);
    if (notice->pinned != NULL)
        fd_unpin(notice->pinned);
    *notice = (struct aio_notice){.fd = NO_FD};
}

/* If it was closed behind our back, the number may now be a data file's. Under a filter that
 * forbids asking, the program must still be told. */
static bool may_signal(const struct aio_notice *notice)
{
    struct stat status;
    const int result = os_fstat(notice->fd, &status);

    return result == -ENOSYS || (result == 0 && os_file_identity(&status) == notice->identity);
}

void aio_notify(struct aio_notices *notices)
{
    uint64_t events = 0;

    for (size_t i = 0; i < notices->count; i++) {
        const struct aio_notice notice = notices->notices[i];

        events++;
        if (i + 1 == notices->count || notices->notices[i + 1].fd != notice.fd) {
            if (may_signal(&notice))
                os_syscall(SYS_write, notice.fd, (long)&events, sizeof events);
            events = 0;
        }
        aio_notice_release(&notices->notices[i]);
    }
    notices->count = 0;
}
