/* An intrusive pairing heap of indexes, least wrapping key first. Index 0 means "none".
 *
 * The links may lie in memory that another process damages, so every index is checked and every
 * loop is bounded: damage gives a wrong order, never a fault or a hang. */
#ifndef RWSCHED_CORE_HEAP_H
#define RWSCHED_CORE_HEAP_H

#include "core/units.h"

struct heap_link {
    uint64_t key;
    uint16_t child;
    uint16_t next;
    uint16_t previous; /* the parent, for a first child */
};

struct heap {
    struct heap_link *links;
    size_t capacity;
    uint16_t *root;
};

void heap_insert(struct heap heap, uint16_t index, uint64_t key);
void heap_remove(struct heap heap, uint16_t index);

static inline struct heap_link *heap_link_at(struct heap heap, uint16_t index)
{
    return &heap.links[index < heap.capacity ? index : 0];
}

static inline uint64_t heap_least_key(struct heap heap)
{
    return heap_link_at(heap, *heap.root)->key;
}

#endif
