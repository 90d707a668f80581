/* A busy domain whose memory another member writes over. That may cost timing, but must cause no
 * crash and no endless loop. The input is a list of steps: damage, and all that members do. */
#include "cli/formats.h"
#include "core/scheduler.h"
#include "domain/apply.h"
#include "domain/disks.h"
#include "fuzz/fuzz.h"
#include "os/clock.h"
#include "os/log.h"
#include "os/system.h"
#include "rules/parse.h"

#include <sanitizer/lsan_interface.h>
#include <sys/mman.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum {
    LINE = 64,
    MEMBERS = 16,
    DISKS = 5,
    MOST_STEPS = 256,
};

static const char rules_text[] =
    "device 240:0 read_iops=1k write_iops=1k read_bandwidth=9M write_bandwidth=9M duplex=yes "
    "groups=2\n"
    "device 240:1 read_iops=1k write_iops=1k read_bandwidth=9M write_bandwidth=9M release=time\n"
    "device 240:2 max_inflight=1; device 240:3\n"
    "class a bps=1M p99=2ms; class a/b shares=700 wiops=50 p99=1ms; class a/c 240:1 rbps=1M\n"
    "match path=*.ibd op=read size=4K- class=a/b; match env=ROLE=b* thread=c* class=a/c";

struct member {
    struct demand demand;
    struct thread_queue queue;
    struct request_id id;
    struct grant grant;
    bool is_waiting;
    bool is_in_flight;
};

struct world {
    struct domain domain;
    struct member members[MEMBERS];
    uint64_t now;
};

struct step {
    uint8_t kind;
    uint8_t small;
    uint16_t place;
    uint64_t value;
};

static struct rules *rules;
static struct class_map classes;

/* Each run starts from a copy of this, whose region is in the file `image`. */
static struct world start;
static int image;

static void wake_nobody(void *unused, struct owner owner)
{
    (void)unused;
    (void)owner;
}

/* Damage is aimed at the parts of the region that are in use. */
static uint32_t used_lines[sizeof(struct region) / LINE];
static size_t used_line_count;

static void submit(struct world *world, struct member *member, struct step step)
{
    struct scheduler *const scheduler = &world->domain.region->control.scheduler;
    const int home = disks_device_for(&world->domain, makedev(240, step.place % DISKS));
    const struct ticket ticket = {(uint32_t)(step.value % (4 * MIB)), 1};
    const enum direction dir = step.small >> 7 ? DIR_WRITE : DIR_READ;

    if (home == NO_ROOM)
        return;
    member->demand = (struct demand){ticket,
                                     ticket,
                                     (uint16_t)(CLASS_FOREGROUND + (step.place >> 8) % 6),
                                     scheduler_lane(scheduler, (uint8_t)home, dir, step.small),
                                     dir == DIR_WRITE,
                                     false,
                                     .yielding = step.place >> 15 ? YIELD_REQUEST : YIELD_NONE};
    struct control *const control = &world->domain.region->control;
    const struct disk_sample sample = {
        .at = world->now,
        .done = {{step.value >> 40, world->now >> 18}, {step.value >> 20, world->now}},
        .latency = world->now + step.place,
        .flushes = world->now >> 24,
        .flush_time = world->now / 16,
        .in_flight = step.small % 4,
        .largest_request = step.place,
        .has_write_cache = true};

    if (control_samples_due(control, &member->demand, world->now) != 0)
        control_report(control, (size_t)home, step.small % 64 != 0 ? &sample : NULL, world->now);
    assert(control_part_size(control, &member->demand, world->now) >= MIN_PART);
    assert(control_stride(control, &member->demand).chunk >= MIN_PART);
    member->is_in_flight =
        control_try_admit(control, &member->demand, world->now, &member->grant) ||
        control_submit(control, &member->demand, &member->queue,
                       (struct owner){step.small % MEMBERS + 1U, 1}, world->now, &member->id,
                       &member->grant) == QUEUE_GRANTED;
    member->is_waiting = !member->is_in_flight;
}

static void complete(struct world *world, struct member *member)
{
    struct region *const region = world->domain.region;
    const struct demand *const demand = &member->demand;

    struct disk_control *const disk = control_of_disk(&region->control, demand->device);
    const uint64_t latency = subtract_or_zero(world->now, member->grant.at);

    control_release(&region->control, demand, &member->grant, world->now);
    if (estimator_flush_due_in(&disk->estimator) != NEVER)
        estimator_note_own_flush(&disk->estimator, latency, world->now);
    if (targets_note_call(&region->control.scheduler, disk->targets, demand->class_id,
                          (struct timed_call){latency, demand->is_write}, world->now))
        targets_review(&region->control.scheduler, disk->targets, demand->class_id, latency,
                       MILLISECOND, world->now);
    counters_record(
        (struct pairs){counters_for(&region->counters, demand->device, demand->class_id), NULL},
        demand_direction(demand), &(struct outcome){demand->disk.bytes, 1, 9, 9});
    member->is_in_flight = false;
}

/* Takes one member's request a stage further. */
static void advance(struct world *world, struct step step)
{
    struct scheduler *const scheduler = &world->domain.region->control.scheduler;
    struct member *const member = &world->members[step.small % MEMBERS];
    struct alarm alarm;

    world->now += (step.value >> 32) % (20 * MILLISECOND);
    if (member->is_in_flight) {
        complete(world, member);
    } else if (!member->is_waiting) {
        submit(world, member, step);
    } else if (step.place % 8 == 0) {
        member->is_in_flight =
            scheduler_withdraw(scheduler, member->id, world->now, &member->grant);
        member->is_waiting = false;
        scheduler_refund(scheduler, &member->demand, world->now);
    } else {
        const enum queue_status status = scheduler_collect(scheduler, member->id, &member->grant);

        member->is_in_flight = status == QUEUE_GRANTED;
        member->is_waiting = status == QUEUE_WAITING;
    }
    recovery_sweep(scheduler, world->now, wake_nobody, NULL);
    while (control_grant_next(&world->domain.region->control, world->now, &alarm) != 0) {
    }
}

static void damage(struct region *region, struct step step)
{
    const size_t width = 1U << (step.small >> 6);

    memcpy((char *)region + (size_t)used_lines[step.place % used_line_count] * LINE +
               step.small % LINE / width * width,
           &step.value, width);
}

static void report(struct region *region)
{
    const struct report_source source = {region, &region->counters, SECOND, "domain", NULL};
    char buffer[64 * KIB];
    struct text text = text_over(buffer, sizeof buffer);

    report_json(&text, &source, 1);
    report_table(&text, &source);
    format_prometheus(&text, &source);
    format_blkio(&text, &source, CLASS_ROOT);
    format_io_stat(&text, &source, CLASS_DEFAULT);
}

static void copy_matches(struct region *region)
{
    struct match_list *const list = match_list_new(rules, &classes, &region->matches, true);

    for (size_t i = 0; i < list->count; i++) {
        assert(list->matches[i].class_id < CLASS_SLOTS);
        try_match(&list->matches[i]);
    }
    os_unmap(list, list->size);
}

static void take_step(struct world *world, struct step step)
{
    struct region *const region = world->domain.region;
    struct class_map map;
    struct rules_error error;

    if (step.kind < 100)
        damage(region, step);
    else if (step.kind < 250)
        advance(world, step);
    else if (step.kind == 250)
        fair_queue_rebuild(&region->control.scheduler, world->now);
    else if (step.kind == 251)
        catalog_define_class(&world->domain, "a/b/d");
    else
        apply_rules(&world->domain, rules, step.kind % 2 ? APPLY_JOIN : APPLY_RELOAD, &map, &error);
}

static void prepare(void)
{
    static const char unused_line[LINE];
    struct rules_error error;

    log_set_level(LOG_QUIET);
    /* LeakSanitizer does not look into the mapping that holds them. */
    __lsan_disable();
    rules = rules_new();
    if (!rules_parse(rules, rules_text, "rules", &error) || !rules_finish(rules, &error) ||
        !domain_create_private(&start.domain))
        abort();
    __lsan_enable();
    start.domain.is_shared = true;
    if (!apply_rules(&start.domain, rules, APPLY_CREATE, &classes, &error))
        abort();
    start.now = os_now();
    for (unsigned i = 0; i < 200; i++)
        advance(&start, (struct step){.small = (uint8_t)(i * 37),
                                      .place = (uint16_t)(i * 263 + 1),
                                      .value = 64 * KIB + ((i % 9) * MILLISECOND << 32)});

    const char *const bytes = (const char *)start.domain.region;

    /* A damaged lock is only waited for and stolen, which would slow the search. */
    for (size_t at = offsetof(struct region, catalog); at < sizeof(struct region); at += LINE) {
        if (memcmp(bytes + at, unused_line, LINE) != 0)
            used_lines[used_line_count++] = (uint32_t)(at / LINE);
    }
    image = memfd_create("region", 0);
    if (write(image, bytes, sizeof(struct region)) != sizeof(struct region))
        abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (rules == NULL)
        prepare();

    struct world world = start;
    struct region *const region =
        mmap(NULL, sizeof *region, PROT_READ | PROT_WRITE, MAP_PRIVATE, image, 0);

    world.domain.region = region;
    for (size_t i = 0; i < size / sizeof(struct step) && i < MOST_STEPS; i++) {
        struct step step;

        memcpy(&step, data + i * sizeof step, sizeof step);
        take_step(&world, step);
    }
    /* Whatever came last, the damage gets used. */
    for (unsigned i = 0; i < 4 * MEMBERS; i++)
        advance(&world, (struct step){.small = (uint8_t)(i * 37),
                                      .place = (uint16_t)(i * 263 + 1),
                                      .value = 64 * KIB + (5 * MILLISECOND << 32)});
    catalog_is_sound(region);
    copy_matches(region);
    report(region);
    munmap(region, sizeof *region);
    return 0;
}
