/* The supervised threads, and what each has done since we last let it go.
 *
 * We never hear that a call has ended, nor its result. But every read and write is trapped, so at a
 * thread's next trap the change in its file `io` is what that one call moved, and what it cost the
 * disk. Callers hold the supervisor's lock. */
#ifndef RWSCHED_SUPERVISOR_TASKS_H
#define RWSCHED_SUPERVISOR_TASKS_H

#include "cache/meter.h"
#include "supervisor/open_files.h"

/* What a call does to one file. A copy has two. */
struct leg {
    struct open_file *file; /* or NULL; it holds a reference */
    int64_t offset;         /* negative if it is not known */
    uint64_t moved;
    struct charge charge;
};

enum work_state {
    WORK_NONE,
    WORK_RUNNING,
    WORK_MEASURED,
};

struct work {
    enum work_state state;
    uint64_t size; /* that was asked for */
    struct leg legs[DIRECTIONS];
    struct caller caller;
};

struct task_counts {
    uint64_t moved[DIRECTIONS];
    uint64_t disk[DIRECTIONS];
};

struct task {
    pid_t id;
    int io_fd;
    struct host *host;
    struct task_counts counts;
    uint64_t moved_before[DIRECTIONS];
    uint64_t major_faults;
    struct meter meter;
    struct work work;
    struct charge strays[DIRECTIONS];
    uint64_t changes;  /* of metadata, in bytes, that are not paid for yet */
    uint32_t requests; /* that it has submitted to the kernel's rings since its strays were taken */
    int ring_file;     /* the descriptor that the last of those were for, or -1 */
    bool is_kernels;   /* a thread that the kernel runs for io_uring */
    struct caller caller;
    uint64_t named_at;
    uint64_t trapped_at;
    UT_hash_handle hh;
};

/* An earlier supervisor, if there was one, has charged for all that was done until now. */
void tasks_start(struct ledger *ledger, bool is_first);

/* For a thread that is in a trap, whose last call is therefore over. NULL if it cannot be watched.
 */
struct task *tasks_find_trapped(pid_t id);

/* NULL if it is not known. */
struct task *tasks_find(pid_t id);

/* The known thread after `task`, or with NULL the first. */
struct task *tasks_next(const struct task *task);

/* Makes the next trap look at the process afresh. */
void tasks_note_new_image(struct task *task);

void task_begin(struct task *task, const struct work *work);

/* Hands over a thread's last call, if that is over or `is_over` says to take it so. */
bool task_take_work(struct task *task, bool is_over, struct work *work);

struct charge task_take_strays(struct task *task, enum direction dir);

/* Adds to the thread's strays what the kernel's io_uring threads have done for its process. A
 * thread that `is_submitting` will be back, so new ones need not be looked for each time. */
void task_adopt_ring_work(struct task *task, bool is_submitting);

bool task_is_dead(struct task *task);

/* Its work must have been taken. */
void task_forget(struct task *task);

#endif
