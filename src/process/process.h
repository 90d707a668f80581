/* What the library knows about the process that it lives in. */
#ifndef RWSCHED_PROCESS_PROCESS_H
#define RWSCHED_PROCESS_PROCESS_H

#include "domain/job.h"
#include "os/text.h"

enum process_phase {
    PROCESS_STARTING, /* before our constructor */
    PROCESS_INERT,    /* disabled, or without usable rules */
    PROCESS_ACTIVE,
    PROCESS_STOPPED, /* it could not go on, and has said so */
    PROCESS_ENDING,  /* after our destructor */
};

struct process {
    _Atomic enum process_phase phase;
    pid_t pid;
    _Atomic uint32_t followed_generation; /* of the domain's rules, when plans last took them up */
    struct domain domain;
    struct counters *counters; /* those that RWSCHED_STATS reports */
    struct ledger *ledger;     /* the job's, or NULL */
    uint64_t started;
    const struct rules *rules;
    _Atomic uint64_t options[OPTION_KEYS]; /* its own, or else the domain's */
    struct job job;
    struct class_map classes;
    char domain_path[PATH_MAX];
};

/* Only `phase` may be read unless process_is_active has been true. */
extern struct process process __attribute__((visibility("hidden")));

static inline bool process_is_active(void)
{
    return process.phase == PROCESS_ACTIVE;
}

static inline struct scheduler *process_scheduler(void)
{
    return &process.domain.region->control.scheduler;
}

static inline struct control *process_control(void)
{
    return &process.domain.region->control;
}

/* Passes all further I/O through, and says why. Calls that wait go at their next look. */
PRINTF_LIKE(1) void process_stop_scheduling(const char *format, ...);

/* A vfork child shares our memory but not our descriptors, so it must leave our records alone. */
bool process_is_vfork_child(void);

#endif
