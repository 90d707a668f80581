/* Threads and a disk on a simulated clock, around the core that ships. */
#ifndef RWSCHED_TEST_SIMULATOR_H
#define RWSCHED_TEST_SIMULATOR_H

#include "core/scheduler.h"
#include "core/setup.h"

enum {
    MAX_JOBS = 300,
    MAX_EVENTS = 16384,
    MAX_SAMPLES = 1 << 18,
};

/* Serves requests one at a time in order of arrival; the base latency is added in parallel. */
struct sim_disk {
    struct disk_model speed;
    double slowdown;
    uint64_t base_latency;
    uint64_t notice_delay;  /* a completion is seen this much later */
    uint64_t notice_period; /* or at the next multiple of this */
    uint64_t restart_time;  /* if set, it reports only when empty, and takes this long to restart */
    uint64_t restarted_at;
    bool has_counters;          /* the scheduler may read them */
    bool hides_counters;        /* it tries, and fails */
    struct virtqueue virtqueue; /* as its counters tell; it is not enforced */
    double free_at;
    struct disk_reading counters;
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
    uint64_t pause;       /* in place of the think time, */
    unsigned pause_every; /* after every so many calls */
    bool blocks;          /* at depth 1: it sends a call in parts, and sleeps while it is queued */
    bool yields;
    bool is_outsider;    /* it goes to the disk past the scheduler */
    bool starts_pieces;  /* as writeback does: it sizes its own, and does not wait for them */
    bool is_flushing;    /* its calls count as flushes for a target */
    bool is_unannounced; /* it pays debts, so its requests are never known to be in flight */
    bool is_timed;
    bool is_paused;
    bool hangs; /* its requests never complete */

    unsigned active;
    unsigned calls;
    uint32_t unsent; /* bytes of a blocking call */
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
};

enum sim_event_kind {
    SIM_SUBMIT,
    SIM_WOKEN,
    SIM_DISK_DONE,
    SIM_NOTICED,
};

struct sim_event {
    uint64_t at;
    enum sim_event_kind kind;
    struct sim_request request;
};

struct sim {
    struct scheduler scheduler;
    uint64_t now;
    uint64_t oversleep;
    uint64_t wake_up; /* of a blocking thread that has been granted */
    uint64_t random;
    uint64_t wake_at;
    unsigned in_disk;
    unsigned most_in_disk;
    struct sim_disk disks[2];
    struct sim_totals totals;
    uint64_t looks;
    uint64_t warnings; /* about targets, since the start */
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
