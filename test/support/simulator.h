/* Threads and a disk on a simulated clock, around the scheduler and controllers that ship. */
#ifndef RWSCHED_TEST_SIMULATOR_H
#define RWSCHED_TEST_SIMULATOR_H

#include "control/control.h"
#include "core/setup.h"
#include "support/sim_disk.h"

enum {
    MAX_JOBS = 300,
    MAX_EVENTS = 16384,
    MAX_SAMPLES = 1 << 18,
};

struct sim_totals {
    uint64_t ops[DIRECTIONS];
    uint64_t bytes[DIRECTIONS];
    uint64_t longest_wait;
    uint64_t longest_in_disk;
    uint64_t longest_gap; /* between two grants */
};

/* One thread, which keeps `depth` requests going. */
struct sim_job {
    uint16_t class_id;
    uint8_t device;
    unsigned depth;
    unsigned write_percent;
    uint32_t bytes;
    uint32_t most_bytes; /* if set, sizes are random up to this */
    uint64_t think_time;
    bool yields;
    bool is_outsider; /* it goes to the disk past the scheduler */
    bool streams; /* at depth 1, as writeback and readahead do: it sizes its own chunks, and does
                     not wait for them */
    bool commits; /* each call ends with a flush, if the disk has a cache */
    bool holds_lock;
    bool cannot_flush;   /* as a stream does when the estimator wants it to */
    bool is_unannounced; /* it pays debts, so its requests are never known to be in flight */
    bool is_timed;
    bool is_paused;
    bool hangs; /* its requests never complete */

    unsigned active;
    uint64_t offset;
    uint64_t unread; /* bytes that a stream has asked for */
    bool awaits_reading;
    uint64_t last_grant;
    struct thread_queue queues[DIRECTIONS];
    struct sim_totals totals; /* of the latest sim_run */
};

struct sim_request {
    struct sim_job *job;
    struct demand demand;
    struct request_id id;
    struct grant grant;
    uint64_t arrived;
    uint64_t sent;
    struct sim_io io;
};

enum sim_event_kind {
    SIM_SUBMIT,
    SIM_FLUSH,
    SIM_DISK_DONE,
    SIM_NOTICED,
};

struct sim_event {
    uint64_t at;
    enum sim_event_kind kind;
    struct sim_request request;
};

struct sim {
    struct control control;
    uint64_t now;
    uint64_t oversleep;
    uint64_t random;
    uint64_t wake_at;
    unsigned in_disk;
    unsigned most_in_disk;
    struct sim_disk disks[2];
    struct sim_totals totals;
    uint64_t samples_taken; /* of the disks' counters */
    uint64_t warnings;      /* about targets, since the start */
    size_t sample_count;
    uint64_t samples[MAX_SAMPLES]; /* the latencies of timed jobs, queueing included */
    size_t job_count;
    size_t event_count;
    struct sim_job jobs[MAX_JOBS];
    struct sim_event events[MAX_EVENTS];
    struct sim_request waiting[REQUEST_SLOTS];
};

/* Gives both devices this model, or none if it is NULL, and disks of the given speed. */
struct sim *sim_new(const struct disk_model *model, const struct disk_model *speed);
void sim_free(struct sim *sim);

uint16_t sim_add_class(struct sim *sim, uint16_t parent, uint32_t shares);
void sim_limit(struct sim *sim, uint16_t class_id, enum limit_kind kind, uint64_t rate);
struct sim_job *sim_add_job(struct sim *sim, struct sim_job job);

/* Clears the totals, then counts requests as they are granted. */
void sim_run(struct sim *sim, uint64_t duration);

/* Of the timed jobs in the latest sim_run. */
uint64_t sim_p99(struct sim *sim);

/* The model's four terms, in seconds, computed apart from the core. */
double sim_disk_seconds(const struct sim_totals *totals, const struct disk_model *model);

#endif
