/* usage: remote_files MOUNTPOINT, in the directory whose files it is to show
 * Like a network file system it takes a while over each request, gives up one whose caller has a
 * signal, and moves a long transfer in several. */
#define FUSE_USE_VERSION 34
#include <errno.h>
#include <fuse.h>
#include <unistd.h>

#define UNUSED __attribute__((unused))
#define ANSWER(call) (is_given_up() ? -EINTR : or_error(call))

static int directory;

static int is_given_up(void)
{
    usleep(300);
    return fuse_interrupted();
}

static int or_error(long result)
{
    return result < 0 ? -errno : (int)result;
}

static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config)
{
    connection->max_write = 128 << 10;
    config->direct_io = 1;
    config->entry_timeout = config->attr_timeout = 0;
    return NULL;
}

static int on_getattr(const char *path, struct stat *status, UNUSED struct fuse_file_info *file)
{
    return ANSWER(fstatat(directory, path + 1, status, AT_EMPTY_PATH));
}

static int on_create(const char *path, mode_t mode, struct fuse_file_info *file)
{
    const int fd = ANSWER(openat(directory, path + 1, file->flags, mode));

    file->fh = (uint64_t)fd;
    return fd < 0 ? fd : 0;
}

static int on_open(const char *path, struct fuse_file_info *file)
{
    return on_create(path, 0, file);
}

static int on_read(UNUSED const char *path, char *bytes, size_t size, off_t offset,
                   struct fuse_file_info *file)
{
    return ANSWER(pread((int)file->fh, bytes, size, offset));
}

static int on_write(UNUSED const char *path, const char *bytes, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    return ANSWER(pwrite((int)file->fh, bytes, size, offset));
}

static int on_release(UNUSED const char *path, struct fuse_file_info *file)
{
    return close((int)file->fh);
}

int main(int argc, char **argv)
{
    static const struct fuse_operations operations = {.init = on_init,
                                                      .getattr = on_getattr,
                                                      .create = on_create,
                                                      .open = on_open,
                                                      .read = on_read,
                                                      .write = on_write,
                                                      .release = on_release};

    directory = open(".", O_PATH);
    return fuse_main(argc, argv, &operations, NULL);
}
