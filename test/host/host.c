#include "host/host.h"

#include <dirent.h>
#include <sys/time.h>

int limited_file(const char *name, size_t size, int flags, enum rwsched_limit limit, uint64_t rate)
{
    const int fd = make_file(name, size, flags);

    ck_assert_int_eq(rwsched_add_class("test"), 0);
    ck_assert_int_eq(rwsched_set_limit("test", limit, rate), 0);
    ck_assert_int_eq(rwsched_set_fd_class(fd, "test"), 0);
    return fd;
}

int stalled_file(const char *name)
{
    const int fd = limited_file(name, MB, O_RDWR | O_DIRECT, RWSCHED_BPS, BLOCK / 60);

    ck_assert_int_eq(pread(fd, pattern_buffer(BLOCK, 0), BLOCK, 0), BLOCK);
    return fd;
}

void lift_stall(void)
{
    ck_assert_int_eq(rwsched_set_limit("test", RWSCHED_BPS, RWSCHED_UNLIMITED), 0);
}

struct rwsched_counters counters_of(const char *class_name)
{
    struct rwsched_counters counters;

    ck_assert_int_eq(rwsched_get_counters(class_name, &counters, sizeof counters), 0);
    return counters;
}

io_context_t submit_writes(int fd, int count, int eventfd)
{
    char *const buffer = pattern_buffer((size_t)count * BLOCK, 1);
    io_context_t context = new_context(count);

    for (size_t i = 0; i < (size_t)count; i++) {
        struct iocb iocb;

        io_prep_pwrite(&iocb, fd, buffer + i * BLOCK, BLOCK, (long long)i * (long long)BLOCK);
        if (eventfd >= 0)
            io_set_eventfd(&iocb, eventfd);
        ck_assert_int_eq(submit_one(context, &iocb), 1);
    }
    return context;
}

bool holds_the_writes(const char *name, int count)
{
    return file_holds(name, 0, pattern_buffer((size_t)count * BLOCK, 1), (size_t)count * BLOCK);
}

pthread_t start_thread(void *(*function)(void *), void *argument)
{
    pthread_t thread;

    ck_assert_int_eq(pthread_create(&thread, NULL, function, argument), 0);
    return thread;
}

void handle_signal(int number, void (*handler)(int))
{
    ck_assert_int_eq(sigaction(number, &(struct sigaction){.sa_handler = handler}, NULL), 0);
}

void signal_after_ms(unsigned milliseconds, void (*handler)(int))
{
    handle_signal(SIGALRM, handler);
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value = {0, (long)milliseconds * 1000}}, NULL);
}

int wait_for(pid_t child)
{
    int status;

    ck_assert_int_eq(waitpid(child, &status, 0), child);
    return WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
}

size_t count_entries(const char *directory)
{
    DIR *const listing = opendir(directory);
    size_t count = 0;

    if (listing == NULL)
        abort();
    for (const struct dirent *entry; (entry = readdir(listing)) != NULL;)
        count += entry->d_name[0] != '.';
    closedir(listing);
    return count;
}
