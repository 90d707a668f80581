#include "domain/timing.h"

#include "core/targets.h"
#include "domain/catalog.h"
#include "domain/lock.h"
#include "domain/report.h"
#include "os/log.h"

/* Kept apart, for the sake of its frame. */
__attribute__((noinline)) static void warn(struct region *region, uint8_t device, uint16_t class_id,
                                           enum target_news news)
{
    const uint16_t owner = class_at(&region->scheduler, class_id)->target_of;
    char name[MAX_CLASS_NAME + 1];
    char disk[24];
    char buffer[24];
    struct text target = text_over(buffer, sizeof buffer);

    catalog_class_name(region, owner, name);
    report_device_name(region, device_at(&region->scheduler, device)->home, disk, sizeof disk);
    report_add_time(&target, class_at(&region->scheduler, owner)->p99);
    if (news == TARGET_OUT_OF_REACH)
        log_line(LOG_WARN,
                 "class %s cannot meet its p99 of %s on disk %s, even while the classes that it "
                 "outranks are idle, so those only yield; raise the target",
                 name, buffer, disk);
    else
        WARN_ONCE("over %d classes have a p99 on disk %s, so that of %s is not held; give one to a "
                  "parent of several",
                  TARGETS_PER_DISK, disk, name);
}

void timing_note_call(struct domain *domain, uint8_t device, uint16_t class_id,
                      struct timed_call call, uint64_t now)
{
    struct scheduler *const scheduler = &domain->region->scheduler;

    if (!targets_note_call(scheduler, device, class_id, call, now) || !domain_lock(domain))
        return;

    const enum target_news news = targets_review(scheduler, device, class_id, call.latency, now);

    domain_unlock(domain);
    if (news != TARGET_NO_NEWS)
        warn(domain->region, device, class_id, news);
}
