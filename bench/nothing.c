/* A pread and a pwrite that do nothing, so that bench/overhead.c times the library and not the
 * kernel. */
#include <sys/types.h>

__attribute__((visibility("default"))) ssize_t pread(int fd, void *buffer, size_t size,
                                                     off_t offset);
__attribute__((visibility("default"))) ssize_t pwrite(int fd, const void *buffer, size_t size,
                                                      off_t offset);

ssize_t pread(int fd, void *buffer, size_t size, off_t offset)
{
    (void)fd;
    (void)buffer;
    (void)offset;
    return (ssize_t)size;
}

ssize_t pwrite(int fd, const void *buffer, size_t size, off_t offset)
{
    (void)fd;
    (void)buffer;
    (void)offset;
    return (ssize_t)size;
}
