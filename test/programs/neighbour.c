/* Another preloaded library. It does I/O in its constructor and destructor, passes writes on as
 * such libraries do, and at the end says on standard error how many bytes those wrote.
 * With BAD_SECTOR set, it also plays a disk that cannot read the middle of a file. */
#include "support/files.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SIZE (256 * KB)

static _Atomic long bytes_seen;

static ssize_t counted(ssize_t result)
{
    bytes_seen += result > 0 ? result : 0;
    return result;
}

ssize_t write(int fd, const void *buf, size_t n)
{
    return counted(((typeof(write) *)dlsym(RTLD_NEXT, "write"))(fd, buf, n));
}

ssize_t pwrite64(int fd, const void *buf, size_t n, off64_t offset)
{
    return counted(((typeof(pwrite64) *)dlsym(RTLD_NEXT, "pwrite64"))(fd, buf, n, offset));
}

ssize_t pread64(int fd, void *buf, size_t nbytes, off64_t offset)
{
    const off64_t bad_byte = 512 * KB;

    if (getenv("BAD_SECTOR") != NULL && offset <= bad_byte && bad_byte < offset + (off64_t)nbytes) {
        errno = EIO;
        return -1;
    }
    return ((typeof(pread64) *)dlsym(RTLD_NEXT, "pread64"))(fd, buf, nbytes, offset);
}

static void keep_diary(uint64_t seed)
{
    const int fd = make_file("diary", 0, O_RDWR | O_DIRECT);
    char *const entry = pattern_buffer(2 * SIZE, seed);
    io_context_t context = new_context(1);
    struct io_event event;
    struct iocb iocb;

    io_prep_pwrite(&iocb, fd, entry + SIZE, SIZE, SIZE);
    require(pwrite(fd, entry, SIZE, 0) == SIZE && submit_one(context, &iocb) == 1 &&
                io_getevents(context, 1, 1, &event, NULL) == 1 && event.res == SIZE &&
                io_destroy(context) == 0 && close(fd) == 0 &&
                file_holds("diary", 0, entry, 2 * SIZE),
            "diary");
}

__attribute__((constructor)) static void arrive(void)
{
    keep_diary(1);
    bytes_seen = 0;
}

__attribute__((destructor)) static void leave(void)
{
    const long seen = bytes_seen;

    keep_diary(2);
    (void)fprintf(stderr, "neighbour saw %ld\n", seen);
}
