/* Ways in which libc does the I/O by itself. */
#include "programs/ways.h"

#include <aio.h>
#include <errno.h>
#include <stdarg.h>
#include <wchar.h>

enum {
    LINE = 64,
    DEPTH = 4,
};

/* What programs call that were built before C99's took the name. */
int old_fscanf(FILE *stream, const char *format, ...) __asm__("fscanf");

static int scan_input(const char *format, ...)
{
    va_list list;

    va_start(list, format);

    const int result = vscanf(format, list);

    va_end(list);
    return result;
}

static void write_line(const struct errand *errand, FILE *stream, const char *line)
{
    if (has_variant(errand, "words")) {
        for (size_t at = 0; at < LINE; at += sizeof(int))
            REQUIRE(putw(*(const int *)(line + at), stream) == 0);
    } else if (has_variant(errand, "wide")) {
        REQUIRE(fwprintf(stream, L"%.64s", line) == LINE);
    } else {
        REQUIRE(fwrite(line, LINE, 1, stream) == 1);
    }
}

static void read_line(const struct errand *errand, char *line)
{
    wchar_t wide[LINE + 1];

    if (has_variant(errand, "words")) {
        for (size_t at = 0; at < LINE; at += sizeof(int))
            *(int *)(line + at) = getw(stdin);
    } else if (has_variant(errand, "wide")) {
        REQUIRE(fgetws(wide, LINE + 1, stdin) != NULL && wcstombs(line, wide, LINE) == LINE);
    } else {
        REQUIRE((has_variant(errand, "old") ? old_fscanf(stdin, "%64c", line)
                                            : scan_input("%64c", line)) == 1);
    }
}

void by_stdio(const struct errand *errand)
{
    FILE *const stream =
        errand->writes ? fdopen(errand->fd, "w") : freopen(errand->path, "r", stdin);

    if (has_variant(errand, "exit"))
        REQUIRE(setvbuf(stream, pattern_buffer(2 * errand->size, 0), _IOFBF, 2 * errand->size) ==
                0);
    for (size_t at = 0; at < errand->size; at += LINE) {
        char line[LINE + 1] = "";

        if (errand->writes)
            write_line(errand, stream, memcpy(line, errand->bytes + at, LINE));
        else
            read_line(errand, errand->bytes + at);
        if (has_variant(errand, "all") && at % KB == 0)
            REQUIRE(fflush(NULL) == 0);
    }
    REQUIRE(has_variant(errand, "exit") || fclose(stream) == 0);
}

void by_posix_aio(const struct errand *errand)
{
    for (size_t at = 0; at < errand->size; at += DEPTH * BLOCK) {
        struct aiocb requests[DEPTH];
        struct aiocb *list[DEPTH];

        for (size_t i = 0; i < DEPTH; i++) {
            requests[i] = (struct aiocb){.aio_fildes = errand->fd,
                                         .aio_lio_opcode = errand->writes ? LIO_WRITE : LIO_READ,
                                         .aio_buf = errand->bytes + at + i * BLOCK,
                                         .aio_nbytes = BLOCK,
                                         .aio_offset = (off_t)(at + i * BLOCK),
                                         .aio_sigevent.sigev_notify = SIGEV_NONE};
            list[i] = &requests[i];
            REQUIRE(has_variant(errand, "list") ||
                    (errand->writes ? aio_write : aio_read)(list[i]) == 0);
        }
        REQUIRE(!has_variant(errand, "list") || lio_listio(LIO_WAIT, list, DEPTH, NULL) == 0);
        for (size_t i = 0; i < DEPTH; i++) {
            while (aio_error(list[i]) == EINPROGRESS)
                aio_suspend((const struct aiocb *[]){list[i]}, 1, NULL);
            REQUIRE(aio_return(list[i]) == BLOCK);
        }
    }
}
