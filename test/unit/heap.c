#include "core/heap.h"
#include "support/random.h"
#include "support/suite.h"

enum {
    CAPACITY = 200,
    STEPS = 20000,
};

START_TEST(the_top_is_always_the_least_across_the_wrap)
{
    struct heap_link links[CAPACITY] = {0};
    bool is_in[CAPACITY] = {false};
    uint16_t root = 0;
    const struct heap heap = {links, CAPACITY, &root};
    uint64_t seed = 1;
    size_t wrong = 0;

    for (size_t step = 0; step < STEPS; step++) {
        const uint16_t index =
            step % 3 == 0 && root != 0 ? root : (uint16_t)random_between(&seed, 1, CAPACITY - 1);

        if (is_in[index])
            heap_remove(heap, index);
        else
            heap_insert(heap, index, random_between(&seed, 0, 1000) - 500);
        is_in[index] = !is_in[index];
        for (size_t i = 1; i < CAPACITY; i++)
            wrong +=
                is_in[i] && (!is_in[root] || wrap_lead(heap_least_key(heap), links[i].key) > 0);
    }
    ck_assert_uint_eq(wrong, 0);
}
END_TEST

SUITE("heap", ONCE(the_top_is_always_the_least_across_the_wrap))
