#include "programs/calls.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/sendfile.h>
#include <sys/socket.h>

/* The rows pass bad arguments on purpose. */
#pragma GCC diagnostic ignored "-Wnonnull"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wstringop-overflow"
#pragma GCC diagnostic ignored "-Wstringop-overread"
#endif

ssize_t checked_read(int fd, void *buffer, size_t size, size_t room) __asm__("__read_chk");
ssize_t checked_pread(int fd, void *buffer, size_t size, off_t at,
                      size_t room) __asm__("__pread64_chk");

#define FD fixture.fd
#define BUFFER fixture.buffer
#define VECTOR fixture.vector

static long write_under_size_limit(rlim_t limit, size_t size, off_t offset)
{
    struct rlimit saved;

    getrlimit(RLIMIT_FSIZE, &saved);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){limit, saved.rlim_max});

    const long result = offset < 0 ? write(FD, BUFFER, size) : pwrite(FD, BUFFER, size, offset);

    setrlimit(RLIMIT_FSIZE, &saved);
    return result;
}

/* The kernel checks the alignment of a direct read only where there are blocks. */
static void punch_hole(off_t length)
{
    fallocate(FD, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, length);
}

static long append_through_another_number(void)
{
    const int copy = dup(FD);
    const long first = write(FD, BUFFER, 4 * KB);

    fcntl(copy, F_SETFL, fcntl(copy, F_GETFL) | O_APPEND);
    close(copy);
    return first + write(FD, BUFFER, 512 * KB);
}

static long reuse_number_for_a_pipe(void)
{
    int ends[2];

    if (read(FD, BUFFER, 4 * KB) < 0 || pipe2(ends, O_NONBLOCK) != 0)
        return -2;
    dup2(ends[1], FD);

    const long result = write(FD, BUFFER, 512 * KB);

    close(ends[0]);
    close(ends[1]);
    return result;
}

void blocking_rows(int flags)
{
    const int both = O_RDWR | flags;

    ROW(both, read(FD, BUFFER, 4 * KB));
    ROW(both, read(FD, BUFFER, 0));
    ROW(both, read(FD, BUFFER, 700 * KB));
    ROW(both, read(FD, BUFFER, 2 * MB));
    ROW(both, (lseek(FD, 4 * MB, SEEK_SET), read(FD, BUFFER, MB)));
    ROW(both, read(FD, BUFFER, 300 * KB + 1));
    ROW(both, read(FD, BUFFER + 1, 300 * KB));
    ROW(both, read(FD, NULL, 300 * KB));
    ROW(both, read(FD, fixture.unmapped - 256 * KB, 512 * KB));
    ROW(both, read(FD, BUFFER, SIZE_MAX));
    ROW(both, read(-1, BUFFER, 1));
    ROW(both, read(INT_MAX, BUFFER, 1));
    ROW(O_WRONLY | flags, read(FD, BUFFER, MB));
    ROW(O_PATH, read(FD, BUFFER, MB));
    ROW(both, checked_read(FD, BUFFER, 256 * KB, MB));
    ROW(both, checked_pread(FD, BUFFER, 256 * KB, 8 * KB, MB));
    ROW(both, pread(FD, BUFFER, MB, 512 * KB));
    ROW(both, pread(FD, BUFFER, MB, -1));
    ROW(both, pread(FD, BUFFER, MB, 1));
    ROW(both, (punch_hole(512 * KB), pread(FD, BUFFER, MB, 1)));
    ROW(both, pread64(FD, BUFFER, MB, INT64_MAX - 128 * KB + 1));
    ROW(both, readv(FD, VECTOR, 4));
    ROW(both, readv(FD, VECTOR, 0));
    ROW(both, readv(FD, VECTOR, -1));
    ROW(both, readv(FD, VECTOR, IOV_MAX + 1));
    ROW(both, readv(FD, NULL, 2));
    ROW(both, readv(FD, (struct iovec *)fixture.unmapped - 1, 2));
    ROW(both, (VECTOR[2].iov_len = SIZE_MAX, readv(FD, VECTOR, 4)));
    ROW(both, preadv(FD, VECTOR, 4, 900 * KB));
    ROW(both, preadv2(FD, VECTOR, 4, -1, 0));
    ROW(both, preadv2(FD, VECTOR, 4, -2, 0));
    ROW(both, preadv64v2(FD, VECTOR, 4, 0, RWF_HIPRI));
    ROW(both, preadv2(FD, VECTOR, 4, 0, 1 << 30));

    ROW(both, write(FD, BUFFER, 4 * KB));
    ROW(both, write(FD, BUFFER, 2 * MB));
    ROW(both, write(FD, BUFFER, 300 * KB + 1));
    ROW(both, write(FD, NULL, 300 * KB));
    ROW(O_RDONLY | flags, write(FD, BUFFER, MB));
    ROW(both | O_APPEND, write(FD, BUFFER, 512 * KB));
    ROW(both | O_APPEND, pwrite(FD, BUFFER, 512 * KB, 0));
    ROW(both | O_SYNC, write(FD, BUFFER, 512 * KB));
    ROW(both, pwrite(FD, BUFFER, 512 * KB, 3 * MB));
    ROW(both, pwrite64(FD, BUFFER, 512 * KB, -4096));
    ROW(both, writev(FD, VECTOR, 4));
    ROW(both, (VECTOR[2].iov_len = 100, writev(FD, VECTOR, 4)));
    ROW(both, pwritev(FD, VECTOR, 4, 64 * KB));
    ROW(both, pwritev2(FD, VECTOR, 4, -1, RWF_DSYNC));
    ROW(both, pwritev64v2(FD, VECTOR, 4, 0, RWF_APPEND));
    ROW(both, write_under_size_limit(256 * KB, MB, 0));
    ROW(both, write_under_size_limit(256 * KB, MB, -1));
    ROW(both, write_under_size_limit(256 * KB, MB, 256 * KB));
    ROW(both, append_through_another_number());
    ROW(both, reuse_number_for_a_pipe());

    ROW(both, fsync(FD));
    ROW(O_RDONLY | flags, fdatasync(FD));
    ROW(both, fsync(-1));
    ROW(both, sync_file_range(FD, 0, 0, 99));
    ROW(both, fallocate(FD, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 4 * KB, 64 * KB));
    ROW(both, fallocate(FD, FALLOC_FL_PUNCH_HOLE, 0, 64 * KB));
    ROW(both, ftruncate(FD, 8 * KB));
}

static long copy_to_new_file(off_t *offset, size_t size, unsigned flags, bool by_sendfile)
{
    const int to = make_file("copy", 0, O_WRONLY);
    const long result = by_sendfile ? sendfile(to, FD, offset, size)
                                    : copy_file_range(FD, offset, to, NULL, size, flags);
    const int error = errno;
    const uint64_t sum = file_checksum("copy") + (uint64_t)lseek(to, 0, SEEK_CUR);

    memcpy(BUFFER, &sum, sizeof sum);
    close(to);
    errno = error;
    return result;
}

enum channel {
    SENDFILE_TO_PIPE,
    SPLICE_TO_PIPE,
    SENDFILE_TO_CLOSED_SOCKET,
};

static long copy_to_channel(enum channel channel)
{
    int ends[2];

    if ((channel == SENDFILE_TO_CLOSED_SOCKET ? socketpair(AF_UNIX, SOCK_STREAM, 0, ends)
                                              : pipe(ends)) != 0)
        return -2;
    if (channel == SENDFILE_TO_CLOSED_SOCKET)
        shutdown(ends[0], SHUT_RDWR);

    const long result = channel == SPLICE_TO_PIPE ? splice(FD, NULL, ends[1], NULL, MB, 0)
                                                  : sendfile(ends[1], FD, NULL, MB);

    close(ends[0]);
    close(ends[1]);
    return result;
}

void copy_rows(void)
{
    off_t *const offset_in_buffer = (off_t *)(BUFFER + 64);

    for (int by_sendfile = 0; by_sendfile <= 1; by_sendfile++) {
        ROW(O_RDONLY, copy_to_new_file(NULL, 300 * KB + 5, 0, by_sendfile));
        ROW(O_RDONLY, copy_to_new_file(NULL, SSIZE_MAX / 2, 0, by_sendfile));
        ROW(O_RDONLY, copy_to_new_file(NULL, SIZE_MAX, 0, by_sendfile));
        ROW(O_RDONLY,
            (*offset_in_buffer = 77, copy_to_new_file(offset_in_buffer, MB, 0, by_sendfile)));
        ROW(O_RDONLY, copy_to_new_file((off_t *)fixture.unmapped, MB, 0, by_sendfile));
        ROW(O_WRONLY, copy_to_new_file(NULL, MB, 0, by_sendfile));
    }
    ROW(O_RDONLY, copy_to_new_file(NULL, MB, 5, false));
    ROW(O_RDWR, copy_file_range(FD, &(off_t){0}, FD, &(off_t){256 * KB}, 512 * KB, 0));
    ROW(O_RDONLY, copy_to_channel(SENDFILE_TO_PIPE));
    ROW(O_RDONLY, copy_to_channel(SPLICE_TO_PIPE));
    ROW(O_RDONLY, copy_to_channel(SENDFILE_TO_CLOSED_SOCKET));
}

static FILE *stream;

static void open_stream(const char *mode)
{
    stream = fdopen(dup(FD), mode);
    if (stream == NULL)
        abort();
}

/* Folds the stream's flags and the result of closing it into the call's result. */
static long close_stream(long result)
{
    const long flags = (ferror(stream) != 0) + 2 * (feof(stream) != 0);

    return result * 100 + flags * 10 + (fclose(stream) != 0);
}

static long write_lines(void)
{
    long total = 0;

    for (int i = 0; i < 20000; i++)
        total += fprintf(stream, "%d %s\n", i, "text") + (fputs("more", stream) >= 0) +
                 putc('x', stream);
    return total;
}

static long read_lines(void)
{
    long total = 0;

    while (fgets(BUFFER, 300, stream) != NULL)
        total += getc(stream) + (long)strlen(BUFFER);
    return total;
}

static long close_on_a_full_device(void)
{
    struct rlimit saved;

    getrlimit(RLIMIT_FSIZE, &saved);
    setrlimit(RLIMIT_FSIZE, &(struct rlimit){10, saved.rlim_max});

    const long result = close_stream((long)fwrite(BUFFER, 1, 100, stream));

    setrlimit(RLIMIT_FSIZE, &saved);
    return result;
}

#define STREAM_ROW(mode, ...) ROW(O_RDWR, (open_stream(mode), close_stream((long)(__VA_ARGS__))))

void stdio_rows(void)
{
    STREAM_ROW("r", fread(BUFFER, 1000, 2000, stream));
    STREAM_ROW("r", fread_unlocked(BUFFER, 7, 100000, stream));
    STREAM_ROW("r", fread(BUFFER, 0, 5, stream));
    STREAM_ROW("r", (ungetc('a', stream), fread(BUFFER, 1, 500 * KB, stream)));
    STREAM_ROW("r", fwrite(BUFFER, 1, MB, stream));
    STREAM_ROW("r", read_lines());
    STREAM_ROW("r", fscanf(stream, "%100c", BUFFER));
    STREAM_ROW("w", fread(BUFFER, 1, MB, stream));
    STREAM_ROW("w", fwrite(BUFFER, 3, 500000, stream));
    STREAM_ROW("a", fwrite_unlocked(BUFFER, 1, 500000, stream));
    STREAM_ROW("w", write_lines());
    STREAM_ROW("r+", (putc('a', stream), fseek(stream, 70000, SEEK_SET), getc(stream)));
    ROW(O_RDWR, (open_stream("w"), close_on_a_full_device()));
    ROW(O_RDWR, dprintf(FD, "%5000d", 1));
}
