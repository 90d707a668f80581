#include "programs/calls.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

struct fixture fixture;

static volatile sig_atomic_t signals;

static void count_signal(int number)
{
    (void)number;
    signals++;
}

void row_begin(int flags)
{
    static const char *original;

    if (original == NULL) {
        original = pattern_buffer(BUFFER_SIZE, 7);
        fixture.buffer = pattern_buffer(BUFFER_SIZE, 7);
        fixture.unmapped = end_of_mapping(512 * KB);
    }
    memcpy(fixture.buffer, original, BUFFER_SIZE);
    fixture.fd = make_file(DATA_FILE, DATA_SIZE, flags);
    fixture.vector[0] = (struct iovec){fixture.buffer + MB, 8 * KB};
    fixture.vector[1] = (struct iovec){fixture.buffer, 0};
    fixture.vector[2] = (struct iovec){fixture.buffer + 1536 * KB, 12 * KB};
    fixture.vector[3] = (struct iovec){fixture.buffer, 300 * KB};
    signals = 0;
}

void row_end(const char *text, int flags, long result)
{
    const int error = errno;
    const long offset = lseek(fixture.fd, 0, SEEK_CUR);

    close(fixture.fd);
    printf("%s [flags %#o] => %ld errno=%s offset=%ld signals=%d buffer=%016" PRIx64
           " file=%016" PRIx64 "\n",
           text, flags, result, strerrorname_np(error), offset, signals,
           checksum(fixture.buffer, BUFFER_SIZE), file_checksum(DATA_FILE));
}

int main(void)
{
    if (signal(SIGXFSZ, count_signal) == SIG_ERR || signal(SIGPIPE, count_signal) == SIG_ERR)
        return 1;
    blocking_rows(0);
    blocking_rows(O_DIRECT);
    copy_rows();
    stdio_rows();
    aio_rows(0);
    aio_rows(O_DIRECT);
    puts("end of table");
    return 0;
}
