#include "cache/accounting.h"

#include "call/counting.h"
#include "call/split.h"
#include "domain/permit.h"
#include "os/clock.h"
#include "process/bus_error.h"
#include "process/process.h"

#include <pthread.h>
#include <sys/resource.h>

#define QUICKEST_REQUEST (4 * MICROSECOND)
#define SAMPLE_EVERY (256 * KIB)
#define SAMPLE_HITS_EVERY (2 * MIB)
#define SAMPLE_INTERVAL (10 * MILLISECOND)
#define FAULTS_MEMORY SECOND

enum {
    /* Under a limit, this part of a thread's writes may be still to be charged, up to so many. */
    UNSAMPLED_PART = 64,
    MOST_UNSAMPLED_WRITES = 64,
    KEYS_WITHOUT_ALLOCATION = 32,
};

/* Whose calls a dial is counting. */
struct subject {
    uint32_t key; /* of the demand; 0 if none */
    bool is_new;
    bool is_in_call;
    uint32_t slack_calls; /* since a limit last came near to binding */
    struct demand demand;
    struct pairs pairs; /* kept, since looking them up costs a hit a TLB miss */
};

static THREAD_LOCAL struct {
    uint64_t sampled_at;
    struct subject subjects[DIRECTIONS];
    struct meter meter;
    struct charge strays[DIRECTIONS];
    uint64_t faults;
    uint64_t major_faults;
    /* A thread that has taken page faults may well take more, so it is sampled at every call. */
    uint64_t faulting_until;
    bool has_just_faulted;
} thread;

static pthread_key_t thread_key;
static bool has_key;
static _Atomic bool are_strays_disowned;
static _Atomic uint64_t loading_allowance = NEVER; /* until it is first needed */

static uint64_t total_in(const struct rusage *usage, enum direction dir)
{
    return (uint64_t)(dir == DIR_READ ? usage->ru_inblock : usage->ru_oublock) * SECTOR;
}

uint64_t accounting_thread_total(enum direction dir)
{
    struct rusage usage = {0};

    os_syscall(SYS_getrusage, RUSAGE_THREAD, (long)&usage);
    return total_in(&usage, dir);
}

static void report(enum direction dir, uint64_t bytes)
{
    if (bytes != 0 && process.ledger != NULL) {
        bus_error_unblock();
        ledger_add(process.ledger, dir, bytes);
    }
}

static void end_thread(void *unused)
{
    (void)unused;
    accounting_before_exit();
}

void accounting_start(void)
{
    has_key = has_key || pthread_key_create(&thread_key, end_thread) == 0;
    memset(&thread, 0, sizeof thread);
    /* The counts last across exec. */
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++)
        thread.meter.dials[dir].counter = accounting_thread_total(dir);
    /* What the loader has read is no escape. */
    report(DIR_READ, thread.meter.dials[DIR_READ].counter);
}

static struct demand with_charge(struct demand demand, struct charge *charge)
{
    const uint32_t bytes = (uint32_t)min_u64(charge->bytes, MAX_TRANSFER);

    demand.disk = (struct ticket){bytes, charge->disk_ops};
    demand.limited = (struct ticket){bytes, charge->limited_ops};
    *charge = (struct charge){.bytes = charge->bytes - bytes};
    return demand;
}

struct demand accounting_demand(const struct route *route, struct charge *charge)
{
    return with_charge(route_demand(route, (struct ticket){0}), charge);
}

static struct demand bill(enum direction dir, struct charge charge)
{
    const struct subject *const subject = &thread.subjects[dir];

    counters_add_disk_bytes(subject->pairs, dir, charge.bytes);
    return with_charge(subject->demand, &charge);
}

static void forgive_loading(struct charge *charge)
{
    if (loading_allowance == NEVER)
        loading_allowance = meter_loading_allowance("/proc/self/exe");
    report(DIR_READ, meter_forgive_loading(charge, &loading_allowance));
}

static void note_slack(struct subject *subject, uint32_t calls, uint64_t now)
{
    subject->slack_calls = scheduler_limits_are_slack(process_scheduler(), &subject->demand, now)
                               ? (uint32_t)min_u64(subject->slack_calls + calls,
                                                   (uint64_t)UNSAMPLED_PART * MOST_UNSAMPLED_WRITES)
                               : 0;
}

static void charge_earlier_calls(enum direction dir, struct charge charge)
{
    if (charge.bytes != 0) {
        bus_error_unblock();
        permit_charge_debt(&process.domain, bill(dir, charge));
        /* Nobody waits for that, so later calls must if it has used up a limit. */
        note_slack(&thread.subjects[dir], 0, thread.sampled_at);
    }
}

static void put_aside(enum direction dir, struct charge charge, uint64_t requests)
{
    struct charge *const strays = &thread.strays[dir];

    if (charge.bytes == 0)
        return;
    strays->bytes += charge.bytes;
    strays->disk_ops += (uint32_t)max_u64(charge.disk_ops, requests);
    strays->limited_ops += (uint32_t)max_u64(charge.limited_ops, requests);
}

/* Reads the dials, but for one whose call is in progress. Returns what is owed in the direction of
 * `ending`, a call that has just ended, or NULL. What is counted has been in our sight since
 * `watched_from`. */
static struct charge sample(const struct route *ending, uint64_t watched_from)
{
    const bool was_out_of_sight = watched_from >= thread.sampled_at + SAMPLE_INTERVAL;
    struct rusage usage = {0};
    struct charge owed = {0};

    os_syscall(SYS_getrusage, RUSAGE_THREAD, (long)&usage);
    thread.sampled_at = quick_now();

    const uint64_t major_faults = subtract_or_zero((uint64_t)usage.ru_majflt, thread.major_faults);
    const uint64_t faults = (uint64_t)(usage.ru_minflt + usage.ru_majflt);
    const bool has_faulted = faults != thread.faults;

    thread.major_faults += major_faults;
    thread.faults = faults;
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++) {
        if (thread.subjects[dir].is_in_call)
            continue;

        const bool has_calls = thread.meter.dials[dir].unsampled != 0;
        struct charge charge =
            meter_sample(&thread.meter, dir, total_in(&usage, dir), thread.sampled_at);

        if (dir == DIR_READ && major_faults != 0)
            forgive_loading(&charge);

        bool has_escaped = was_out_of_sight && charge.counted >= ESCAPED_AT_ONCE;

        if (ending != NULL && ending->dir == dir)
            owed = charge;
        else if (has_calls)
            charge_earlier_calls(dir, charge);
        else if (!are_strays_disowned)
            put_aside(dir, charge, dir == DIR_READ ? major_faults : 0);
        else
            has_escaped |= charge.bytes != 0;
        report(dir, has_escaped ? 0 : charge.counted);
    }
    /* Most faults are on memory that no disk is behind. */
    if (has_faulted && accounting_has_strays())
        thread.faulting_until = thread.sampled_at + FAULTS_MEMORY;
    thread.has_just_faulted = has_faulted;
    return owed;
}

static bool is_due(uint64_t now)
{
    return thread.has_just_faulted || now < thread.faulting_until ||
           now >= thread.sampled_at + SAMPLE_INTERVAL;
}

void accounting_catch_up(uint64_t now)
{
    if (is_due(now))
        sample(NULL, now);
}

static bool is_metered(const struct route *route)
{
    return route->class_id != CLASS_BYPASS && route_has(route, FD_COUNTED);
}

void accounting_excuse(const struct route *route, uint64_t bytes)
{
    struct dial *const dial = &thread.meter.dials[route->dir];

    dial->excused += bytes;
    dial->is_excused |= !route_has(route, FD_DIRECT);
    /* So that the next buffered call is not excused too. */
    thread.subjects[route->dir].key = 0;
    thread.subjects[route->dir].is_in_call = false;
    if (route_has(route, FD_COUNTED))
        report(route->dir, bytes);
}

void accounting_disown_strays(enum escape_cause cause)
{
    ledger_note(process.ledger, cause);
    are_strays_disowned = true;
}

uint64_t accounting_before(const struct route *route)
{
    const struct demand demand = route_demand(route, (struct ticket){0});
    struct subject *const subject = &thread.subjects[route->dir];
    const uint32_t key = is_metered(route) ? demand_key(&demand) : 0;
    const uint64_t now = quick_now();

    subject->is_in_call = false;
    if (subject->key != key || is_due(now) || (are_strays_disowned && route_is_limited(route)))
        sample(NULL, now);
    /* Setting a later key could allocate. */
    if (subject->key == 0 && key != 0 && has_key && thread_key < KEYS_WITHOUT_ALLOCATION)
        pthread_setspecific(thread_key, &thread);
    if (subject->key != key && key != 0)
        *subject = (struct subject){.is_new = true, .demand = demand, .pairs = route_pairs(route)};
    subject->key = key;
    subject->is_in_call = key != 0;
    thread.meter.dials[route->dir].is_excused |= key == 0;
    return max_u64(now, thread.sampled_at);
}

/* A limit that binds is charged for each call. One that is slack can wait a little: a thread that
 * ends takes with it too small a part of its writes to keep a limit slack. */
static inline bool limit_needs_sample(enum direction dir, uint64_t now)
{
    const uint32_t slack_calls = thread.subjects[dir].slack_calls;

    return slack_calls == 0 || now < thread.faulting_until ||
           (dir == DIR_WRITE && thread.meter.dials[dir].calls >= slack_calls / UNSAMPLED_PART);
}

static inline bool needs_sample(enum direction dir, const struct buffered_io *io,
                                uint64_t most_unsampled, bool is_limited, uint64_t now)
{
    return thread.subjects[dir].is_new || io->duration >= SLOW_CALL ||
           now >= thread.sampled_at + SAMPLE_INTERVAL ||
           thread.meter.dials[dir].unsampled + io->bytes >= most_unsampled ||
           (is_limited && limit_needs_sample(dir, now));
}

HOT bool accounting_is_metering(const struct route *route, uint64_t now)
{
    const struct subject *const subject = &thread.subjects[route->dir];
    const bool is_limited = route_is_limited(route);

    if (subject->key != route_key(route) || subject->is_new || !route_has(route, FD_COUNTED) ||
        (is_limited && (subject->slack_calls == 0 || route_class_has(route, CLASS_CHARGES_HITS))))
        return false;
    if (route->dir == DIR_READ)
        return !is_limited || !is_due(now);
    /* Strays must not be taken for a write's, whose charge is capped by its size. */
    return !is_due(now) && !accounting_has_strays() && !(is_limited && are_strays_disowned);
}

HOT bool accounting_count_quick(const struct route *route, const struct buffered_io *io,
                                uint64_t now)
{
    const enum direction dir = route->dir;
    const struct outcome outcome = {.bytes = io->bytes, .disk_time = io->duration};
    const bool is_limited = route_is_limited(route);

    /* A quick read may still have started the kernel's readahead. */
    if (thread.subjects[dir].key != route_key(route) ||
        needs_sample(dir, io, dir == DIR_READ && !is_limited ? SAMPLE_HITS_EVERY : SAMPLE_EVERY,
                     dir == DIR_WRITE && is_limited, now))
        return false;
    counters_record(thread.subjects[dir].pairs, dir, &outcome);
    if (dir == DIR_READ) {
        thread.meter.dials[dir].unsampled += io->bytes;
        return true;
    }
    meter_note(&thread.meter, dir, io->bytes, io->offset);
    counters_tally(thread.subjects[dir].pairs, TALLY_ASYNC, io->bytes);
    return true;
}

struct demand accounting_after(const struct route *route, struct buffered_io *io)
{
    const struct ticket asked = {(uint32_t)min_u64(io->bytes, MAX_TRANSFER), io->bytes != 0};
    const uint64_t now = quick_now();
    const uint64_t began = subtract_or_zero(now, io->duration);
    struct demand owed = route_demand(route, (struct ticket){0});
    struct subject *const subject = &thread.subjects[route->dir];
    const bool was_announced = subject->is_in_call;

    subject->is_in_call = false;
    if (!is_metered(route)) {
        if (io->duration >= SAMPLE_INTERVAL)
            sample(NULL, began);
        return route->class_id == CLASS_BYPASS ? owed : route_demand(route, asked);
    }

    const bool is_limited = route_is_limited(route);

    /* A signal handler may have used the dial for another class since accounting_before. */
    if (subject->key == demand_key(&owed)) {
        const bool samples = needs_sample(route->dir, io, SAMPLE_EVERY, is_limited, now);

        meter_note(&thread.meter, route->dir, io->bytes, io->offset);
        subject->demand = owed;
        if (samples) {
            if (is_limited)
                note_slack(subject, thread.meter.dials[route->dir].calls, now);
            owed = bill(route->dir, sample(route, was_announced ? 0 : began));
            subject->is_new = false;
            io->dirtied_nothing = io->bytes >= MIN_PART && owed.disk.bytes == 0;
        }
    }
    if (is_limited && route_class_has(route, CLASS_CHARGES_HITS))
        owed.limited = asked;
    return owed;
}

bool accounting_has_strays(void)
{
    return (thread.strays[DIR_READ].bytes | thread.strays[DIR_WRITE].bytes) != 0;
}

bool accounting_find_strays(uint64_t began)
{
    const uint64_t now = quick_now();

    if (now < began + QUICKEST_REQUEST && !is_due(now))
        return false;
    /* A stream's call that moved nothing has no end that we see. */
    thread.subjects[DIR_READ].is_in_call = thread.subjects[DIR_WRITE].is_in_call = false;
    /* Hits that were not sampled cannot have read anything. */
    thread.meter.dials[DIR_READ].unsampled = 0;
    sample(NULL, began);
    return accounting_has_strays();
}

struct charge accounting_take_strays(enum direction dir)
{
    const struct charge strays = thread.strays[dir];

    thread.strays[dir] = (struct charge){0};
    return strays;
}

/* What is left of its calls is too little to have been worth a sample. */
void accounting_before_exit(void)
{
    for (enum direction dir = DIR_READ; dir <= DIR_WRITE; dir++)
        report(dir, thread.meter.dials[dir].unsampled);
}
