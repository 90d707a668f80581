/* usage: random_calls SEED STEPS */
#include "programs/random_calls.h"

#include <inttypes.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#define RECORD (192 * KB)

enum {
    WORKERS = 4,
    SIGNAL_GAP_US = 3000,
};

char *source;
char *constant;
io_context_t shared_context;

static unsigned long steps;
static char *unmapped;
static int journal;
static int constant_file;
static _Atomic unsigned wrong_reads_in_handler;

static size_t rounded(struct worker *worker, size_t size)
{
    if (one_in(worker, 10))
        return one_in(worker, 2) ? size : size / 512 * 512;
    return size / PAGE * PAGE;
}

size_t random_length(struct worker *worker, size_t most)
{
    return rounded(worker, below(worker, one_in(worker, 2) && most > 32 * KB ? 32 * KB : most + 1));
}

char *random_buffer(struct worker *worker, int fd, bool writes, size_t offset, size_t length)
{
    const bool is_direct = fd >= 0 && (fcntl(fd, F_GETFL) & O_DIRECT);

    if (one_in(worker, 30) && (is_direct ? length % PAGE == 0 : !writes || fd < 0))
        return unmapped;
    return (writes ? source : worker->sink) + offset;
}

int random_vector(struct worker *worker, struct iovec whole, struct iovec *vector)
{
    const size_t count = 1 + below(worker, MOST_SEGMENTS);
    const bool is_ragged = one_in(worker, 8);

    for (size_t i = 0; i < count; i++) {
        const size_t share = below(worker, whole.iov_len / 2 + 1);
        const size_t length = i + 1 == count ? whole.iov_len
                              : is_ragged    ? share
                                             : share / PAGE * PAGE;

        vector[i] = (struct iovec){whole.iov_base, length};
        whole = (struct iovec){(char *)whole.iov_base + length, whole.iov_len - length};
    }
    return (int)count;
}

static int open_any(struct worker *worker)
{
    static const int modes[] = {O_RDWR,
                                O_RDWR,
                                O_RDWR,
                                O_RDWR | O_DIRECT,
                                O_RDWR | O_DIRECT,
                                O_RDWR | O_DIRECT,
                                O_RDONLY,
                                O_WRONLY,
                                O_RDWR | O_APPEND,
                                O_RDWR | O_DIRECT | O_DSYNC};
    const int mode = modes[below(worker, sizeof modes / sizeof modes[0])];
    const char *const name = worker->names[below(worker, FILES)];
    const int fd = open(name, mode);

    /* Not every file system has direct I/O. */
    return fd >= 0 ? fd : open(name, mode & ~O_DIRECT);
}

void reopen(struct worker *worker, int fd)
{
    const int opened = open_any(worker);

    note(worker, "dup2", dup2(opened, fd) == fd, NULL);
    note(worker, "close", close(opened), NULL);
}

void erase_failed_write(int fd, off_t offset, size_t length)
{
    const off_t start = offset - offset % (off_t)PAGE;

    if (fcntl(fd, F_GETFL) & O_DIRECT)
        fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, start,
                  (off_t)((length / PAGE + 2) * PAGE));
    errno = EDOM;
}

/* errno is left at EDOM, which no call here sets, so that leaving it alone shows too. */
void note(struct worker *worker, const char *call, long result, const char *bytes)
{
    const int error = errno;

    (void)fprintf(worker->log, "%zu: %s => %ld %s %" PRIx64 "\n", worker->index, call, result,
                  strerrorname_np(error),
                  bytes != NULL && result > 0 ? checksum(bytes, (size_t)result) : 0);
    errno = EDOM;
}

/* The threads share one offset. Their order is free, but each record must stay in one piece. */
static void write_record(struct worker *worker)
{
    note(worker, "write to the journal", write(journal, source + below(worker, MB), RECORD), NULL);
}

static uint64_t sum_of_records(void)
{
    char *const record = pattern_buffer(RECORD, 0);
    uint64_t sum = 0;

    for (off_t at = 0; pread(journal, record, RECORD, at) == RECORD; at += RECORD)
        sum += checksum(record, RECORD);
    return sum;
}

static void *work(void *argument)
{
    struct worker *const worker = argument;

    errno = EDOM;
    for (unsigned long step = 0; step < steps; step++) {
        if (one_in(worker, 25))
            write_record(worker);
        else if (one_in(worker, 50))
            random_kill(worker);
        else if (one_in(worker, 5))
            random_aio_batch(worker);
        else
            random_blocking_call(worker);
    }
    return NULL;
}

static void read_in_handler(int number)
{
    const int saved_errno = errno;
    uint64_t seed = 0;
    uint64_t word;

    (void)number;
    wrong_reads_in_handler +=
        pread(constant_file, &word, sizeof word, 0) != sizeof word || word != random_next(&seed);
    ualarm(SIGNAL_GAP_US, 0);
    errno = saved_errno;
}

void mask_alarm(int how)
{
    sigset_t alarm_only;

    sigemptyset(&alarm_only);
    sigaddset(&alarm_only, SIGALRM);
    pthread_sigmask(how, &alarm_only, NULL);
}

static void prepare(struct worker *worker)
{
    for (size_t i = 0; i < FILES; i++) {
        (void)snprintf(worker->names[i], sizeof worker->names[i], "%zu.%c", worker->index,
                       (char)('a' + i));
        close(make_file(worker->names[i], FILE_SIZE / (i + 1), O_RDWR));
    }
    for (size_t i = 0; i < DESCRIPTORS; i++)
        worker->fds[i] = open_any(worker);
    worker->sink = pattern_buffer(FILE_SIZE, 0);
    worker->context = new_context(DEEPEST_BATCH);
}

int main(int argc, char **argv)
{
    static struct worker workers[WORKERS];
    pthread_t threads[WORKERS];
    char *logs[WORKERS];
    size_t lengths[WORKERS];

    if (argc != 3)
        return 2;

    uint64_t seed = strtoull(argv[1], NULL, 10);

    steps = strtoul(argv[2], NULL, 10);
    source = pattern_buffer(FILE_SIZE, seed);
    constant = pattern_buffer(FILE_SIZE, 0);
    unmapped = end_of_mapping(PAGE);
    shared_context = new_context(WORKERS * DEEPEST_BATCH);
    journal = make_file("journal", 0, O_RDWR);
    constant_file = make_file("constant", FILE_SIZE, O_RDONLY);
    for (size_t i = 0; i < WORKERS; i++) {
        workers[i] = (struct worker){
            .random = random_next(&seed), .index = i, .log = open_memstream(&logs[i], &lengths[i])};
        prepare(&workers[i]);
    }
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = read_in_handler}, NULL);
    for (size_t i = 0; i < WORKERS; i++) {
        if (pthread_create(&threads[i], NULL, work, &workers[i]) != 0)
            abort();
    }
    mask_alarm(SIG_BLOCK);
    ualarm(SIGNAL_GAP_US, 0);
    for (size_t i = 0; i < WORKERS; i++) {
        pthread_join(threads[i], NULL);
        (void)fclose(workers[i].log);
        (void)fputs(logs[i], stdout);
        free(logs[i]);
        for (size_t j = 0; j < FILES; j++)
            printf("%s: %" PRIx64 "\n", workers[i].names[j], file_checksum(workers[i].names[j]));
    }
    printf("journal: %" PRIx64 "\n", sum_of_records());
    return wrong_reads_in_handler != 0;
}
