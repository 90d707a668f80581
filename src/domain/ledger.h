/* What a domain knows of each job: its terms, and its account.
 *
 * The account is the net under all ways in. The kernel counts what a job's processes read from
 * disks and dirty, and the ledger counts how much of that passed the scheduler. The rest escaped,
 * and the user is told. */
#ifndef RWSCHED_DOMAIN_LEDGER_H
#define RWSCHED_DOMAIN_LEDGER_H

#include "core/state.h"
#include "os/text.h"

#include <sys/types.h>

/* Less is not worth a warning: loading programs from a cold cache can take nearly this much. */
#define MATERIAL_BYTES (16 * MIB)

enum {
    MAX_LEDGERS = 256,
    NOTICE_SIZE = 256,
};

/* What the job's processes have met, that could explain an escape. The first is the one that is
 * told. */
enum escape_cause {
    ESCAPE_SCRUB = 1 << 0,
    ESCAPE_REARRANGING = 1 << 1,
    ESCAPE_POLLED = 1 << 2,
    ESCAPE_LET_GO = 1 << 3,
    ESCAPE_UNTRACED = 1 << 4,
    ESCAPE_RAW_URING = 1 << 5,
    ESCAPE_PRIVILEGED = 1 << 6,
    ESCAPE_ASKED_FOR = 1 << 7,
    ESCAPE_UNSCHEDULED = 1 << 8, /* a process in which the library is not active */
    ESCAPE_MAPPED = 1 << 9,
    ESCAPE_UNKNOWN = 1 << 10,
};

/* What a job's user typed for it. */
struct job_terms {
    uint64_t cap_key; /* 0 unless it yields, or has limits that its class lacks */
    struct limit_config cap;
    struct yield_config yield;
    uint16_t class_id;
    uint8_t is_class_named;
    uint8_t has_typed_limits;
    /* The class had no definition, so the limits stand in for its own: jobs that type the same
     * ones share them, and `rwsched set` changes them. */
    uint8_t stands_in;
};

/* The command's own process asks for this as it ends, and waits until it has been printed. */
enum summary_state {
    SUMMARY_NONE,
    SUMMARY_WANTED,
    SUMMARY_DUE,
};

/* Where a thread asks the job's tracer to take it (job/door.h). */
struct door {
    _Atomic uint64_t request;
    _Atomic uint64_t refusal; /* a request's thread, and an errno in the low half */
    _Atomic uint32_t rings;
    _Atomic uint32_t answers;
};

struct ledger {
    _Alignas(64) _Atomic uint64_t job; /* its key; 0 while this is free */
    _Atomic uint64_t used_at;
    _Atomic uint64_t scheduled[DIRECTIONS];
    _Atomic uint64_t dropped; /* from the page cache */
    _Atomic uint64_t spared;  /* and kept there as a working set */
    _Atomic uint32_t causes;
    _Atomic uint32_t locks;    /* files that its processes have locked */
    _Atomic uint32_t starting; /* programs between exec and our constructor */
    _Atomic uint32_t summary;
    _Atomic uint64_t started_at; /* the latest of those */
    uint64_t memory;             /* that it may use, or 0 if that is not known */
    uint64_t outer;              /* the key of the job that it runs in, or 0 */
    struct job_terms terms;
    uint64_t counted_before[DIRECTIONS];
    uint64_t counted[DIRECTIONS];
    /* Of the pipeline that takes its output: the first stage, and one that has a file to write. */
    pid_t reader;
    pid_t writer;
    uint64_t piped;
    uint64_t written_by_stage;
    /* I/O that is done for it by others, as the monitor has found it (inspect/accomplices.h). */
    char next_stage[NOTICE_SIZE / 4];
    char notice[NOTICE_SIZE];
    pid_t command;
    pid_t monitor;
    _Atomic pid_t tracer; /* while it holds any thread */
    struct door door;
    uint8_t is_attached; /* its processes were running already */
    _Atomic uint8_t is_counted;
    _Atomic uint8_t is_over;
};

/* Under the domain's lock. Takes the ledger that has been idle for longest, if it can of a job that
 * is over. */
struct ledger *ledger_open(struct ledger ledgers[MAX_LEDGERS], uint64_t job, uint64_t outer);

/* NULL if the job has none, which the functions below accept. */
struct ledger *ledger_find(struct ledger ledgers[MAX_LEDGERS], uint64_t job);

void ledger_add(struct ledger *ledger, enum direction dir, uint64_t bytes);
void ledger_note(struct ledger *ledger, enum escape_cause cause);

/* How much of what a job writes may wait in the page cache. In little memory, more would push out
 * the pages of others. */
static inline uint64_t ledger_room(const struct ledger *ledger, uint64_t wanted)
{
    return least_given(wanted, ledger != NULL ? ledger->memory / 32 : 0);
}

/* Says so, if the kernel does an ioctl's I/O by itself. */
void ledger_note_ioctl(struct ledger *ledger, unsigned code);

/* A process that has called exec holds nothing that shows it to be a member. */
void ledger_note_start(struct ledger *ledger);
void ledger_note_started(struct ledger *ledger);
bool ledger_awaits_start(const struct ledger *ledger);

/* What the kernel has counted for this process, and for the children that it has waited for. */
void ledger_count_own(uint64_t counted[DIRECTIONS]);

/* The command is ending. Warns if a material part has escaped, or else has the summary printed. */
void ledger_close(struct ledger ledgers[MAX_LEDGERS], struct ledger *ledger,
                  const uint64_t counted[DIRECTIONS]);

/* Brings the pipeline's counts up to date, if its stages are still there. */
void ledger_count_piped(struct ledger *ledger);

uint64_t ledger_escaped(struct ledger ledgers[MAX_LEDGERS], const struct ledger *ledger,
                        enum direction dir);

/* Says what another process has done for the job. Returns whether there is any such. */
bool ledger_describe_others(const struct ledger *ledger, struct text *line);

/* Says how much escaped. Returns whether that is worth a warning. */
bool ledger_describe(struct ledger ledgers[MAX_LEDGERS], const struct ledger *ledger,
                     struct text *line);

#endif
