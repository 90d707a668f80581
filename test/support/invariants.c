#include "support/invariants.h"

/* NOLINTNEXTLINE(misc-no-recursion): a heap is a tree */
static size_t ordered_heap_size(const struct heap_link *links, uint16_t root, bool *is_ordered)
{
    size_t size = root != 0;

    for (uint16_t child = root != 0 ? links[root].child : 0; child != 0;
         child = links[child].next) {
        *is_ordered &= wrap_lead(links[child].key, links[root].key) >= 0;
        size += ordered_heap_size(links, child, is_ordered);
    }
    return size;
}

static const char *check_device(struct scheduler *scheduler, size_t index, size_t *queued)
{
    struct device *const device = device_at(scheduler, index);
    bool is_ordered = true;
    size_t in_heaps = ordered_heap_size(device->node_links, device->parked, &is_ordered);
    size_t placed = 0;

    for (size_t id = 0; id < TREE_SLOTS; id = next_node(scheduler, id)) {
        const struct node *const node = node_at(device, id);

        for (size_t dir = 0; dir < DIRECTIONS; dir++) {
            const bool has_work = node->requests[dir] != 0 || node->children[dir] != 0;

            if (id != CLASS_ROOT && has_work != (node->place[dir] != NODE_IDLE))
                return "a class is in a heap exactly when it has work";
            if (has_work && !(scheduler->busy_devices >> index & 1))
                return "a device with work is marked as busy";
            placed += node->place[dir] != NODE_IDLE;
            in_heaps += ordered_heap_size(device->node_links, node->children[dir], &is_ordered);
            *queued +=
                ordered_heap_size(scheduler->request_links, node->requests[dir], &is_ordered);
        }
    }
    if (!is_ordered)
        return "each heap has its least key on top";
    return placed == in_heaps ? NULL : "each class that has a place is in one heap";
}

const char *broken_invariant(struct scheduler *scheduler)
{
    size_t queued = 0;
    size_t waiting = 0;

    for (size_t index = 0; index < scheduler->device_count; index++) {
        const char *const broken = check_device(scheduler, index, &queued);

        if (broken != NULL)
            return broken;
    }
    for (size_t slot = 1; slot < request_span(scheduler); slot++)
        waiting += request_phase(request_at(scheduler, slot)->state) == REQUEST_WAITING;
    return waiting == queued ? NULL : "each waiting request is in one queue";
}
