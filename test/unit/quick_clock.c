#include "os/clock.h"
#include "support/suite.h"

START_TEST(it_stays_within_its_bound_of_the_real_clock)
{
    const uint64_t bound = 100 * MICROSECOND;
    size_t strays = 0;

    for (size_t i = 0; i < 1000000; i++) {
        const uint64_t before = os_now();
        const uint64_t quick = quick_now();

        strays += quick + bound < before || quick > os_now() + bound;
        if (i % 50000 == 0)
            os_sleep(i * 10);
    }
    ck_assert_uint_eq(strays, 0);
}
END_TEST

SUITE("quick clock", ONCE(it_stays_within_its_bound_of_the_real_clock))
