/*
 * A disk whose speed never drifts: one FUSE file, kept in memory, that serves requests at a set
 * rate. ./with puts a loop device and a real file system on top of it.
 *
 * usage: disk MOUNTPOINT SIZE_MIB IOPS MIB_PER_S LATENCY_US sum|max [SEEK_US CACHE_MIB CHANNELS
 * CREDIT_MS]
 *
 * A request occupies the medium for 1/IOPS plus bytes/bandwidth (sum, as a local disk), or for the
 * larger of the two (max, as a cloud volume). It completes LATENCY_US after that. With none of the
 * last four, requests are served in order of arrival.
 *
 *   SEEK_US    is added to a request that does not start near the end of the one before.
 *   CACHE_MIB  of writes complete before the medium has them. Reads overtake those; a flush waits.
 *   CHANNELS   share the speed, in stripes of 256 KiB, so one request at a time cannot reach it.
 *   CREDIT_MS  of idle time are saved up, and spent at any speed.
 */
#define FUSE_USE_VERSION 34
#include <errno.h>
#include <fuse_lowlevel.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <time.h>

enum {
    IMAGE = 2,
    QUEUE = 4096,
    MAX_CHANNELS = 64,
    STRIPE = 256 << 10,
    NEAR = 1 << 20
};
enum kind {
    READ,
    WRITE,
    FLUSH
};

struct request {
    fuse_req_t req;
    double due;
    off_t offset;
    size_t size;
    enum kind kind;
};
struct channel {
    double busy_until, reading_until;
    off_t head;
};

static struct request queue[QUEUE];
static struct channel channels[MAX_CHANNELS];
static unsigned queued, channel_count = 1;
static char *image;
static size_t image_size;
static double per_op, per_byte, latency, seek, cache_time, credit;
static int costs_add;

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec + (double)t.tv_nsec / 1e9;
}

static double larger(double a, double b)
{
    return a > b ? a : b;
}

/* Books the medium, and returns when the disk can answer. */
static double serve(off_t offset, size_t size, enum kind kind, double arrived)
{
    struct channel *c = &channels[offset / STRIPE % channel_count];
    double transfer = (double)size * per_byte;
    double cost = (costs_add ? per_op + transfer : larger(per_op, transfer)) * channel_count;

    if (llabs(offset - c->head) > NEAR)
        cost += seek;
    c->head = offset + (off_t)size;
    c->busy_until = larger(c->busy_until, arrived - credit) + cost;
    if (kind == WRITE)
        return c->busy_until - cache_time;
    if (cache_time == 0)
        return c->busy_until;
    return c->reading_until = larger(c->reading_until, arrived) + cost;
}

static void admit(fuse_req_t req, off_t offset, size_t size, enum kind kind)
{
    double arrived = now(), ready = kind == FLUSH ? 0 : serve(offset, size, kind, arrived);

    for (unsigned i = 0; kind == FLUSH && i < channel_count; i++)
        ready = larger(ready, channels[i].busy_until);
    queue[queued++] = (struct request){req, larger(ready, arrived) + latency, offset, size, kind};
}

/* Returns the seconds until the next is due. */
static double complete_what_is_due(void)
{
    double at = now(), next = at + 1;
    unsigned left = 0;

    for (struct request *r = queue; r < queue + queued; r++) {
        if (r->due > at) {
            next = r->due < next ? r->due : next;
            queue[left++] = *r;
        } else if (r->kind == WRITE) {
            fuse_reply_write(r->req, r->size);
        } else if (r->kind == READ) {
            fuse_reply_buf(r->req, image + r->offset, r->size);
        } else {
            fuse_reply_err(r->req, 0);
        }
    }
    queued = left;
    return larger(next - now(), 0);
}

static struct stat attributes(fuse_ino_t ino)
{
    if (ino == IMAGE)
        return (struct stat){
            .st_ino = ino, .st_mode = S_IFREG | 0600, .st_nlink = 1, .st_size = (off_t)image_size};
    return (struct stat){.st_ino = ino, .st_mode = S_IFDIR | 0700, .st_nlink = 2};
}

#define UNUSED __attribute__((unused))

static void on_init(UNUSED void *data, struct fuse_conn_info *conn)
{
    conn->max_background = conn->congestion_threshold = QUEUE / 2;
    conn->want &= ~(FUSE_CAP_SPLICE_READ | FUSE_CAP_AUTO_INVAL_DATA);
}

static void on_lookup(fuse_req_t req, UNUSED fuse_ino_t parent, const char *name)
{
    struct fuse_entry_param entry = {
        .ino = IMAGE, .attr = attributes(IMAGE), .attr_timeout = 1e6, .entry_timeout = 1e6};

    if (strcmp(name, "image") != 0)
        fuse_reply_err(req, ENOENT);
    else
        fuse_reply_entry(req, &entry);
}

static void on_getattr(fuse_req_t req, fuse_ino_t ino, UNUSED struct fuse_file_info *file)
{
    struct stat st = attributes(ino);

    fuse_reply_attr(req, &st, 1e6);
}

static size_t within_image(off_t offset, size_t size)
{
    return (size_t)offset >= image_size ? 0
           : size < image_size - offset ? size
                                        : image_size - offset;
}

static void on_read(fuse_req_t req, UNUSED fuse_ino_t ino, size_t size, off_t offset,
                    UNUSED struct fuse_file_info *file)
{
    admit(req, offset, within_image(offset, size), READ);
}

static void on_write(fuse_req_t req, UNUSED fuse_ino_t ino, const char *bytes, size_t size,
                     off_t offset, UNUSED struct fuse_file_info *file)
{
    size = within_image(offset, size);
    memcpy(image + offset, bytes, size);
    admit(req, offset, size, WRITE);
}

static void on_fsync(fuse_req_t req, UNUSED fuse_ino_t ino, UNUSED int data_only,
                     UNUSED struct fuse_file_info *file)
{
    admit(req, 0, 0, FLUSH);
}

int main(int argc, char **argv)
{
    static const struct fuse_lowlevel_ops operations = {.init = on_init,
                                                        .lookup = on_lookup,
                                                        .getattr = on_getattr,
                                                        .read = on_read,
                                                        .write = on_write,
                                                        .fsync = on_fsync};
    struct fuse_args args = FUSE_ARGS_INIT(1, argv);
    struct fuse_buf buffer = {0};
    struct fuse_session *session;

    if (argc != 7 && !(argc == 11 && (int)strtol(argv[9], NULL, 10) >= 1 &&
                       (int)strtol(argv[9], NULL, 10) <= MAX_CHANNELS))
        return fputs("usage: see the top of disk.c\n", stderr), 2;
    image_size = (size_t)strtol(argv[2], NULL, 10) << 20;
    per_op = 1 / strtod(argv[3], NULL);
    per_byte = 1 / (strtod(argv[4], NULL) * (1 << 20));
    latency = strtod(argv[5], NULL) / 1e6;
    costs_add = !strcmp(argv[6], "sum");
    if (argc == 11) {
        seek = strtod(argv[7], NULL) / 1e6;
        cache_time = strtod(argv[8], NULL) / strtod(argv[4], NULL);
        channel_count = (int)strtol(argv[9], NULL, 10);
        credit = strtod(argv[10], NULL) / 1e3;
    }
    image = mmap(NULL, image_size, PROT_READ | PROT_WRITE,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    session = fuse_session_new(&args, &operations, sizeof operations, NULL);
    if (image == MAP_FAILED || !session || fuse_session_mount(session, argv[1]))
        return 1;
    prctl(PR_SET_TIMERSLACK, 1);
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0); /* writeback waits for us, so we must not wait for it */

    for (;;) {
        double wait = complete_what_is_due();
        struct pollfd device = {fuse_session_fd(session), queued < QUEUE ? POLLIN : 0};
        struct timespec timeout = {(time_t)wait, (long)((wait - (double)(long)wait) * 1e9)};

        if (ppoll(&device, 1, &timeout, NULL) > 0) {
            if (fuse_session_receive_buf(session, &buffer) <= 0)
                return 0; /* unmounted */
            fuse_session_process_buf(session, &buffer);
        }
    }
}
