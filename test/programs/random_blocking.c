#include "programs/random_calls.h"

#include <signal.h>
#include <sys/sendfile.h>

static off_t random_offset(struct worker *worker)
{
    if (one_in(worker, 40))
        return -1 - (off_t)below(worker, 2);
    return (off_t)random_length(worker, FILE_SIZE);
}

static int random_flags(struct worker *worker)
{
    static const int flags[] = {0, 0, 0, RWF_DSYNC, RWF_APPEND, 1 << 30};

    return flags[below(worker, sizeof flags / sizeof flags[0])];
}

static void transfer(struct worker *worker, int fd)
{
    const bool writes = one_in(worker, 2);
    const size_t length = random_length(worker, MB);
    const off_t offset = random_offset(worker);
    char *const buffer = random_buffer(worker, fd, writes, random_length(worker, MB), length);
    struct iovec vector[MOST_SEGMENTS];
    const int count = random_vector(worker, (struct iovec){buffer, length}, vector);
    const int flags = random_flags(worker);
    off_t start = -1;
    const char *call;
    ssize_t result;

    (void)fprintf(worker->log, "next: %s %zu bytes at %jd in %d segments, flags %#x\n",
                  writes ? "write" : "read", length, (intmax_t)offset, count, (unsigned)flags);
    switch (below(worker, 5)) {
    case 0:
        call = "plain";
        result = writes ? write(fd, buffer, length) : read(fd, buffer, length);
        break;
    case 1:
        call = "positioned";
        result = writes ? pwrite(fd, buffer, length, offset) : pread(fd, buffer, length, offset);
        start = offset;
        break;
    case 2:
        call = "vectored";
        result = (writes ? writev : readv)(fd, vector, count);
        break;
    case 3:
        call = "positioned, vectored";
        result = (writes ? pwritev : preadv)(fd, vector, count, offset);
        start = offset;
        break;
    default:
        call = "with flags";
        result = (writes ? pwritev2 : preadv2)(fd, vector, count, offset, flags);
        start = offset;
    }
    note(worker, call, result, writes ? NULL : buffer);
    if (writes && result < 0)
        erase_failed_write(fd, start >= 0 ? start : lseek(fd, 0, SEEK_CUR), length);
}

static void copy(struct worker *worker, int fd)
{
    const size_t length = random_length(worker, MB);
    const int from = open("constant", O_RDONLY);
    off_t from_offset = random_offset(worker);
    off_t offset = random_offset(worker);

    /* A signal would cut the kernel's own copy short. */
    mask_alarm(SIG_BLOCK);
    const bool is_range = one_in(worker, 2);
    const bool is_positioned = is_range && one_in(worker, 2);
    const ssize_t result = is_range ? copy_file_range(from, &from_offset, fd,
                                                      is_positioned ? &offset : NULL, length, 0)
                                    : sendfile(fd, from, &from_offset, length);

    note(worker, is_range ? "copy_file_range" : "sendfile", result, NULL);
    if (result < (ssize_t)length)
        erase_failed_write(fd, is_positioned ? offset : lseek(fd, 0, SEEK_CUR), length);
    mask_alarm(SIG_UNBLOCK);
    note(worker, "offset in", from_offset, NULL);
    note(worker, "offset out", offset, NULL);
    close(from);
}

static void use_stream(struct worker *worker)
{
    FILE *const stream = fopen(worker->names[below(worker, FILES)], "r+");

    for (size_t i = 0; i < 3; i++) {
        const size_t length = random_length(worker, MB / 2);

        note(worker, "fseek", fseek(stream, random_offset(worker), SEEK_SET), NULL);
        if (one_in(worker, 2))
            note(worker, "fread", (long)fread(worker->sink, 1, length, stream), worker->sink);
        else
            note(worker, "fwrite", (long)fwrite(source, 3, length / 3, stream), NULL);
        note(worker, "fflush", fflush(stream), NULL);
        note(worker, "ftell", ftell(stream), NULL);
    }
    note(worker, "fclose", fclose(stream), NULL);
}

void random_truncation(struct worker *worker)
{
    const char *const name = worker->names[below(worker, FILES)];
    const off_t size = random_offset(worker);

    if (one_in(worker, 8))
        note(worker, "O_TRUNC", close(open(name, O_WRONLY | O_TRUNC)), NULL);
    else if (one_in(worker, 2))
        note(worker, "truncate", truncate(name, size), NULL);
    else
        note(worker, "ftruncate", ftruncate(worker->fds[below(worker, DESCRIPTORS)], size), NULL);
}

void random_blocking_call(struct worker *worker)
{
    const int fd = worker->fds[below(worker, DESCRIPTORS)];
    const off_t offset = random_offset(worker);

    switch (below(worker, 20)) {
    case 0:
    case 1:
        note(worker, "lseek", lseek(fd, offset, SEEK_SET), NULL);
        break;
    case 2:
        random_truncation(worker);
        break;
    case 3:
        note(worker, "fallocate",
             fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
                       (off_t)random_length(worker, MB)),
             NULL);
        break;
    case 4:
        note(worker, "fsync", (one_in(worker, 2) ? fsync : fdatasync)(fd), NULL);
        break;
    case 5:
        note(worker, "fcntl",
             fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) ^ (one_in(worker, 4) ? O_APPEND : O_DIRECT)),
             NULL);
        break;
    case 6:
    case 7:
        reopen(worker, fd);
        break;
    case 8:
        copy(worker, fd);
        break;
    case 9:
        use_stream(worker);
        break;
    default:
        transfer(worker, one_in(worker, 50) ? -1 : fd);
    }
    note(worker, "position", lseek(fd, 0, SEEK_CUR), NULL);
}
