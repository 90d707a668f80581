#include "core/heap.h"

/* On equal keys `first` stays on top. */
static uint16_t meld(struct heap heap, uint16_t first, uint16_t second)
{
    if (first == 0 || second == 0)
        return first != 0 ? first : second;

    const bool swap =
        wrap_lead(heap_link_at(heap, first)->key, heap_link_at(heap, second)->key) > 0;
    const uint16_t top = swap ? second : first;
    const uint16_t below = swap ? first : second;
    struct heap_link *const top_link = heap_link_at(heap, top);
    struct heap_link *const below_link = heap_link_at(heap, below);

    below_link->previous = top;
    below_link->next = top_link->child;
    if (top_link->child != 0)
        heap_link_at(heap, top_link->child)->previous = below;
    top_link->child = below;
    return top;
}

static uint16_t meld_siblings(struct heap heap, uint16_t sibling)
{
    uint16_t pairs = 0;
    uint16_t top = 0;

    for (size_t step = 0; sibling != 0 && step < heap.capacity; step++) {
        const uint16_t partner = heap_link_at(heap, sibling)->next;
        const uint16_t rest = partner != 0 ? heap_link_at(heap, partner)->next : 0;
        const uint16_t pair = meld(heap, partner, sibling);

        heap_link_at(heap, pair)->next = pairs;
        pairs = pair;
        sibling = rest;
    }
    for (size_t step = 0; pairs != 0 && step < heap.capacity; step++) {
        const uint16_t rest = heap_link_at(heap, pairs)->next;

        top = meld(heap, top, pairs);
        pairs = rest;
    }
    return top;
}

void heap_insert(struct heap heap, uint16_t index, uint64_t key)
{
    *heap_link_at(heap, index) = (struct heap_link){.key = key};
    *heap.root = meld(heap, *heap.root, index);
}

void heap_remove(struct heap heap, uint16_t index)
{
    const struct heap_link link = *heap_link_at(heap, index);
    const uint16_t orphans = meld_siblings(heap, link.child);

    if (index == *heap.root) {
        *heap.root = orphans;
        return;
    }

    struct heap_link *const previous = heap_link_at(heap, link.previous);

    if (previous->child == index)
        previous->child = link.next;
    else
        previous->next = link.next;
    if (link.next != 0)
        heap_link_at(heap, link.next)->previous = link.previous;
    *heap.root = meld(heap, *heap.root, orphans);
}
