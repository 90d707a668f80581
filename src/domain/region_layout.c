/* Processes built from different versions of this code may map one region, so its layout is pinned
 * here. If an assertion fails, raise REGION_VERSION and then bring the numbers up to date. The
 * header's must never change: every version reads it to say why it refuses another. */
#include "domain/region.h"

#define PIN_SIZE(type, bytes) _Static_assert(sizeof(struct type) == (bytes), "raise REGION_VERSION")
#define PIN_OFFSET(type, member, bytes)                                                            \
    _Static_assert(offsetof(struct type, member) == (bytes), "raise REGION_VERSION")

/* A lock inside an atomic would be one process's own. */
_Static_assert(ATOMIC_LONG_LOCK_FREE == 2, "the region's atomics must be free of locks");

PIN_SIZE(region_header, 40);
PIN_OFFSET(region_header, magic, 0);
PIN_OFFSET(region_header, version, 8);
PIN_OFFSET(region_header, size, 16);

PIN_SIZE(region, 13911744);
PIN_OFFSET(region, lock, 64);
PIN_OFFSET(region, timekeeper, 80);
PIN_OFFSET(region, channels, 128);
PIN_OFFSET(region, catalog, 16512);
PIN_OFFSET(region, scheduler, 151808);
PIN_OFFSET(region, counters, 7898384);
PIN_OFFSET(region, matches, 12298136);

PIN_SIZE(catalog, 135240);
PIN_OFFSET(catalog, class_flags, 24);
PIN_OFFSET(catalog, layout, 488);
PIN_OFFSET(catalog, classes, 14456);
PIN_SIZE(class_entry, 400);
PIN_SIZE(settings, 136);
PIN_SIZE(layout, 13968);
PIN_SIZE(device_entry, 152);
PIN_SIZE(disk_entry, 16);

PIN_SIZE(scheduler, 7746576);
PIN_OFFSET(scheduler, classes, 568);
PIN_OFFSET(scheduler, devices, 111120);
PIN_OFFSET(scheduler, requests, 6566928);
PIN_SIZE(io_class, 176);
PIN_SIZE(limits, 104);
PIN_SIZE(device, 96776);
PIN_OFFSET(device, price, 80);
PIN_OFFSET(device, config, 136);
PIN_OFFSET(device, tuner, 360);
PIN_OFFSET(device, learner, 472);
PIN_OFFSET(device, flow, 952);
PIN_OFFSET(device, nodes, 3176);
PIN_SIZE(bucket, 48);
PIN_SIZE(node, 256);
PIN_SIZE(request, 72);
PIN_OFFSET(request, demand, 16);
PIN_OFFSET(request, owner, 40);
PIN_OFFSET(request, grant, 48);

PIN_SIZE(counters, 4399752);
PIN_SIZE(pair_counters, 8528);
PIN_SIZE(histogram, 1680);
PIN_SIZE(match_store, 1593624);
PIN_SIZE(stored_match, 20);
PIN_SIZE(stored_condition, 32);
