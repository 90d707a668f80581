/* The threads that we trace, their processes, and what is known of those processes' descriptors.
 *
 * All of it belongs to the main loop, but for a task that is with a worker: the worker then has the
 * task, and may use its host and the files that it refers to. The main loop never asks a file
 * system anything, since the server of one could be a process that it has stopped. */
#ifndef RWSCHED_TRACER_TASKS_H
#define RWSCHED_TRACER_TASKS_H

#include "cache/meter.h"
#include "call/call.h"
#include "inspect/procfs.h"
#include "os/file_calls.h"

/* Calls in one direction that are still to be billed. */
struct run {
    uint64_t bytes;
    uint32_t calls;
    int64_t end; /* or SHARED_OFFSET */
};

struct open_file {
    int fd; /* the program's */
    mode_t type;
    dev_t device; /* the one that it is, or else the one that it is on */
    uint64_t identity;
    uint32_t epoch;    /* its host's, when it was last seen to be open */
    size_t references; /* the table has one */
    struct run runs[DIRECTIONS];
    UT_hash_handle hh;

    /* Workers set these. */
    pthread_mutex_t lock;
    unsigned users;
    int own_fd; /* -1 at first; it names the file only while that has users */
    long status_flags;
    _Atomic bool passes;
    _Atomic bool was_written;
    _Atomic bool is_large;
    _Atomic bool is_cached;
    _Atomic uint16_t node;
    _Atomic uint32_t batch[DIRECTIONS];   /* the bytes that may gather in a run */
    _Atomic uint32_t credit;              /* the bytes that may be read without a worker */
    _Atomic bool is_prepared[DIRECTIONS]; /* a call needs no worker before it */
};

/* A process, from one exec to the next. */
struct host {
    pid_t pid;
    size_t references;
    size_t tasks; /* that have not begun to end */
    bool is_unlisted;
    uint32_t signals; /* that its threads have taken */
    struct open_file *files;
    UT_hash_handle hh;

    /* For tracer/resting.c. */
    uint32_t epoch; /* changes when a descriptor may have been closed unseen */
    bool is_resting;
    uint64_t changed_at;
    uint64_t stops;
    struct io_counts counts;
    bool saw_files;

    /* Workers set these. */
    pthread_mutex_t lock; /* while the first of them learns the rest */
    char invoked_name[NAME_MAX + 1];
    char kernel_name[16];
    char *variables;
    char **environment;
    _Atomic bool was_given_up;
    _Atomic bool is_go;
    _Atomic bool shares_memory;
    _Atomic bool needs_watching;
    _Atomic bool frees_at_once;
    _Atomic uint64_t loading_allowance;
    _Atomic uint64_t ring_counts[DIRECTIONS];
    _Atomic struct fd_state latest_file;
};

struct task;
typedef void duty(struct task *task);

struct leg {
    struct open_file *file; /* with a reference; or NULL */
    struct run run;
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): its fields are grouped by use */
struct task {
    pid_t tid;
    struct host *host;
    UT_hash_handle hh;

    /* Its latest system call. The number is -1 unless we saw that begin. */
    long number;
    uint64_t arguments[6];
    const struct file_call *file_call;
    uint64_t entered_at;
    uint32_t signals_before; /* its host's count, as the call before ended */
    bool is_at_entry;
    bool is_restarting;
    bool is_between_parts;
    bool must_exec_again;
    uint64_t part;      /* of a copy that goes in parts, the length of this one; else 0 */
    uint64_t remainder; /* and of what follows it */

    bool is_resting;     /* it does not stop at calls */
    bool is_interrupted; /* by us, and has not stopped yet */
    bool is_leaving;
    bool is_parked; /* until we exit */
    bool is_ending; /* it has stopped for the last time */
    bool is_last;   /* of its host, to do so */
    bool is_gone;
    pid_t awaits;  /* a process that it is about to trace itself */
    uint32_t naps; /* since its last call on a file */
    uint32_t hits; /* reads in a row, of files that are all cached */
    uint64_t rests_until;

    bool is_metered;
    bool has_rested; /* and its host has been charged for that time */
    uint64_t major_faults;
    struct meter meter;
    uint32_t look_ups;
    uint32_t changes;
    uint32_t requests;
    int submits_to;   /* a descriptor, plus 1 */
    uint64_t carried; /* bytes of reads that it has still to pay for */
    uint64_t held_for;

    /* For a worker. */
    duty *duty; /* NULL unless it waits for a worker, or has one */
    struct leg legs[DIRECTIONS];
    struct run next; /* the call to come: where that begins, and 1 call if the last ended there */
    struct charge charges[DIRECTIONS];
    bool closes;
    uint64_t lane;
    uint32_t interruptions;
    uint64_t held_since;
    struct task *next_in_line;
    struct task *prev_in_line;
};

extern struct task *tasks;
extern struct host *hosts;

/* Zeroed. If memory is short the tracer ends, and the job runs on. */
void *allocate(size_t size);

struct task *task_find(pid_t tid);

/* Adds it if need be. */
struct task *task_for(pid_t tid);

/* Takes it out of the table, and frees it unless a worker has it: then call this again later. */
void task_remove(struct task *task);

#define FOR_EACH_TASK(each) for (struct task *each = tasks; each != NULL; each = each->hh.next)

static inline uint64_t task_argument(const struct task *task, unsigned place)
{
    return task->arguments[place - 1];
}

/* Has the task stop, though it is in no call. */
void task_interrupt(struct task *task);

/* Says why, and has it let go. */
void task_give_up(struct task *task, const char *what, const char *way);

/* The same, if we may no longer look at it. */
void task_check_access(struct task *task);

/* Gives up the task's references to files. */
void task_clear_legs(struct task *task);

/* Returns what tells the file from others, or 0 if it is not open. */
uint64_t file_look(pid_t id, int fd, struct statx *status);

/* NULL if it is not open, or if we may not look. */
struct open_file *file_find(struct task *task, uint64_t number);

static inline bool file_is_scheduled(const struct open_file *file)
{
    return file != NULL && !file->passes;
}

/* These do not look. A file may be NULL. */
struct open_file *file_known(const struct host *host, int fd);
void file_forget(struct host *host, struct open_file *file);

void host_forget_files(struct host *host, bool only_closed);

/* For the host's latest file, or else anybody's; with no descriptor. False until there is one. */
bool host_route(const struct host *host, struct route *route);
void host_note_route(struct host *host, const struct route *route);

#endif
