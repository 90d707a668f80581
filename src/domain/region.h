/* The memory that holds one scheduler, its names and its counters. Like the core's state, it has no
 * pointers and starts zeroed. */
#ifndef RWSCHED_DOMAIN_REGION_H
#define RWSCHED_DOMAIN_REGION_H

#include "control/control.h"
#include "core/scheduler.h"
#include "domain/counters.h"
#include "domain/layout.h"
#include "domain/ledger.h"
#include "domain/match_store.h"
#include "os/disk_counters.h"

enum {
    /* Raise it if a field of struct region moves, or changes its meaning. */
    REGION_VERSION = 9,
    WAIT_CHANNELS = 4096,
    MAX_ALIASES = 1024,
};

/* The one waiter that sleeps until the next alarm. The rest sleep until they are woken. */
struct timekeeper {
    struct request_id id;
    uint64_t wakes_at;
};

enum {
    GHOSTS = 16384,
};

enum class_flag {
    CLASS_CHARGES_HITS = 1,
    CLASS_PACES_WRITEBACK = 2,
    CLASS_YIELDS = 4,
    CLASS_FLOODS_YIELD = 8, /* what it streams through the page cache does */
    CLASS_HAS_TARGET = 16,  /* its own or an ancestor's */
    CLASS_DROPS = 32,       /* it takes out of the page cache what it brought there */
};

struct class_entry {
    char name[MAX_CLASS_NAME + 1];
    struct settings settings;
    struct settings typed; /* the limits of the job that brought it, which others may share */
    uint32_t changed_live; /* a bit for each key */
    uint8_t is_used;       /* some rule sends I/O to it */
    uint8_t is_from_rules; /* and not from a member that joined later */
};

/* What one of the names in struct location stands for. */
struct alias {
    uint64_t key;
    uint64_t disk;
};

struct catalog {
    /* Changes when members must classify their files again. */
    _Atomic uint32_t generation;
    uint32_t reloads;
    uint32_t last_reclaimed; /* device */
    uint64_t last_conflict;  /* a hash of the joiner's rules that were last warned about */
    _Atomic uint8_t class_flags[TREE_SLOTS];
    struct settings options;
    struct layout layout;
    struct class_entry classes[CLASS_SLOTS];
    struct alias aliases[MAX_ALIASES];
};

/* For domain/disks.h. */
struct disk_baseline {
    _Atomic uint64_t disk;
    uint64_t bytes[DIRECTIONS];
};

/* The same in every version, so that any can say why it refuses another. */
struct region_header {
    char magic[8];
    uint32_t version;
    uint32_t creator;
    uint64_t size;
    uint64_t created_at;
    uint64_t clock_fingerprint;
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): busy words get their own lines */
struct region {
    struct region_header header;
    _Alignas(64) _Atomic uint32_t lock;
    _Atomic uint32_t is_damaged;
    _Atomic uint32_t channels_given;
    struct timekeeper timekeeper;
    _Alignas(64) _Atomic uint32_t channels[WAIT_CHANNELS];
    _Alignas(64) struct catalog catalog;
    _Alignas(64) struct control control;
    struct counters counters;
    struct match_store matches;
    struct disk_baseline baselines[MAX_DEVICES];
    struct disk_watch watches[MAX_DEVICES];
    struct ledger ledgers[MAX_LEDGERS];
    _Atomic uint32_t ghosts[GHOSTS]; /* for cache/dropping.h */
};

/* One process's handle on a region. */
struct domain {
    struct region *region;
    uint32_t member;
    bool is_shared;
    bool is_named;       /* and so outlasts its members */
    int fd;              /* of a shared region's file, from when it is mapped until shared_settle */
    uint64_t identity;   /* of a shared region's file */
    int guest_fd;        /* by which it was joined or is passed on; 0 if none */
    bool is_single_user; /* no other user but root can ever have written to it */
};

/* A region for this process alone, with the built-in classes. Returns false if memory is short. */
bool domain_create_private(struct domain *domain);
void domain_close(struct domain *domain);

/* In the child of a fork. A private region drops what the parent had waiting, in flight and
 * counted. */
void domain_forget_parent(struct domain *domain);

#endif
