/*
 * A disk whose speed never drifts: one FUSE file, kept in memory, that serves requests in order
 * of arrival at a set rate. ./with puts a loop device and a real file system on top of it.
 *
 * usage: disk MOUNTPOINT SIZE_MIB IOPS MIB_PER_S LATENCY_US sum|max
 *
 * A request occupies the disk for 1/IOPS plus bytes/bandwidth (sum, as a local disk), or for the
 * larger of the two (max, as a cloud volume). It completes LATENCY_US after that.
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
    QUEUE = 4096
};

struct request {
    fuse_req_t req;
    double due;
    off_t offset;
    size_t size;
    int is_write;
};

static struct request queue[QUEUE];
static unsigned head, tail;
static char *image;
static size_t image_size;
static double per_op, per_byte, latency, busy_until;
static int costs_add;

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec + (double)t.tv_nsec / 1e9;
}

static void admit(fuse_req_t req, off_t offset, size_t size, int is_write)
{
    double transfer = (double)size * per_byte, arrived = now();
    double cost = costs_add ? per_op + transfer : per_op > transfer ? per_op : transfer;

    busy_until = (busy_until > arrived ? busy_until : arrived) + cost;
    queue[tail++ % QUEUE] = (struct request){req, busy_until + latency, offset, size, is_write};
}

static void complete_what_is_due(void)
{
    while (head != tail && queue[head % QUEUE].due <= now()) {
        struct request *r = &queue[head++ % QUEUE];

        if (r->is_write)
            fuse_reply_write(r->req, r->size);
        else
            fuse_reply_buf(r->req, image + r->offset, r->size);
    }
}

static struct stat attributes(fuse_ino_t ino)
{
    if (ino == IMAGE)
        return (struct stat){
            .st_ino = ino, .st_mode = S_IFREG | 0600, .st_nlink = 1, .st_size = (off_t)image_size};
    return (struct stat){.st_ino = ino, .st_mode = S_IFDIR | 0700, .st_nlink = 2};
}

static void on_init(void *unused, struct fuse_conn_info *conn)
{
    (void)unused;
    conn->max_background = conn->congestion_threshold = QUEUE / 2;
    conn->want &= ~(FUSE_CAP_SPLICE_READ | FUSE_CAP_AUTO_INVAL_DATA);
}

static void on_lookup(fuse_req_t req, fuse_ino_t parent, const char *name)
{
    struct fuse_entry_param entry = {
        .ino = IMAGE, .attr = attributes(IMAGE), .attr_timeout = 1e6, .entry_timeout = 1e6};

    (void)parent;
    if (strcmp(name, "image") != 0)
        fuse_reply_err(req, ENOENT);
    else
        fuse_reply_entry(req, &entry);
}

static void on_getattr(fuse_req_t req, fuse_ino_t ino, struct fuse_file_info *file)
{
    struct stat st = attributes(ino);

    (void)file;
    fuse_reply_attr(req, &st, 1e6);
}

static size_t within_image(off_t offset, size_t size)
{
    return (size_t)offset >= image_size ? 0
           : size < image_size - offset ? size
                                        : image_size - offset;
}

static void on_read(fuse_req_t req, fuse_ino_t ino, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    (void)ino;
    (void)file;
    admit(req, offset, within_image(offset, size), 0);
}

static void on_write(fuse_req_t req, fuse_ino_t ino, const char *bytes, size_t size, off_t offset,
                     struct fuse_file_info *file)
{
    (void)ino;
    (void)file;
    size = within_image(offset, size);
    memcpy(image + offset, bytes, size);
    admit(req, offset, size, 1);
}

int main(int argc, char **argv)
{
    static const struct fuse_lowlevel_ops operations = {.init = on_init,
                                                        .lookup = on_lookup,
                                                        .getattr = on_getattr,
                                                        .read = on_read,
                                                        .write = on_write};
    struct fuse_args args = FUSE_ARGS_INIT(1, argv);
    struct fuse_buf buffer = {0};
    struct fuse_session *session;

    if (argc != 7)
        return fputs("usage: disk MOUNTPOINT SIZE_MIB IOPS MIB_PER_S LATENCY_US sum|max\n", stderr),
               2;
    image_size = strtoul(argv[2], NULL, 10) << 20;
    per_op = 1 / strtod(argv[3], NULL);
    per_byte = 1 / (strtod(argv[4], NULL) * (1 << 20));
    latency = strtod(argv[5], NULL) / 1e6;
    costs_add = !strcmp(argv[6], "sum");
    image = mmap(NULL, image_size, PROT_READ | PROT_WRITE,
                 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    session = fuse_session_new(&args, &operations, sizeof operations, NULL);
    if (image == MAP_FAILED || !session || fuse_session_mount(session, argv[1]))
        return 1;
    prctl(PR_SET_TIMERSLACK, 1);
    prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0); /* writeback waits for us, so we must not wait for it */

    for (;;) {
        struct pollfd device = {fuse_session_fd(session), tail - head < QUEUE ? POLLIN : 0};
        double wait = head == tail ? 1 : queue[head % QUEUE].due - now();
        long nanoseconds = wait > 0 ? (long)(wait * 1e9) : 0;
        struct timespec timeout = {nanoseconds / 1000000000, nanoseconds % 1000000000};

        if (ppoll(&device, 1, &timeout, NULL) > 0) {
            if (fuse_session_receive_buf(session, &buffer) <= 0)
                return 0; /* unmounted */
            fuse_session_process_buf(session, &buffer);
        }
        complete_what_is_due();
    }
}
