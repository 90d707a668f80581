#include "core/trial.h"

#define PRICE_STEP 0.25

/* What a window's requests take beyond this multiple of their price is a stall. */
#define STALL 1.5

enum {
    PRICE_TERMS = 2 * DIRECTIONS,
};

void trial_end_window(struct trial *trial, uint64_t now)
{
    const uint64_t elapsed = subtract_or_zero(now, trial->began);
    const uint64_t allowed = scaled(trial->window_cost, STALL, COST_MAX) / TOKENS_PER_NS;
    const uint64_t stall = subtract_or_zero(elapsed, trial->elapsed + allowed);

    trial->stalled += stall;
    trial->quick_windows += stall == 0;
    trial->elapsed = elapsed;
    trial->window_cost = 0;
}

/* The trial's disk time by each term of the price, and their sum. */
static double predict(const struct trial *trial, const struct price *price,
                      double terms[PRICE_TERMS])
{
    double sum = 0;

    for (size_t dir = 0; dir < DIRECTIONS; dir++) {
        terms[2 * dir] = (double)trial->ops[dir] * (double)price->per_op[dir];
        terms[2 * dir + 1] = (double)trial->bytes[dir] * (double)price->per_byte[dir] /
                             (double)(1 << PER_BYTE_SHIFT);
        sum += terms[2 * dir] + terms[2 * dir + 1];
    }
    return sum + 1;
}

double trial_throughput(const struct trial *trial, const struct price *price)
{
    double terms[PRICE_TERMS];

    return predict(trial, price, terms) / ((double)trial->elapsed * (double)TOKENS_PER_NS + 1);
}

/* Half of the correction goes to every term, since a disk is mostly fast or slow as a whole, and
 * half to those that mattered. */
double trial_correct_price(const struct trial *trial, struct price *price, bool counts_stalls)
{
    double terms[PRICE_TERMS];
    const double before = predict(trial, price, terms);
    /* A disk that stalls in every window is just slower. */
    const uint64_t time = counts_stalls || trial->quick_windows == 0
                              ? trial->elapsed
                              : subtract_or_zero(trial->elapsed, trial->stalled);
    const double error = clamp((double)time * (double)TOKENS_PER_NS / before - 1, -1, 2);
    double squares = 1;

    for (size_t i = 0; i < PRICE_TERMS; i++)
        squares += terms[i] * terms[i];
    for (size_t i = 0; i < PRICE_TERMS; i++) {
        _Atomic uint64_t *const term = i % 2 == 0 ? &price->per_op[i / 2] : &price->per_byte[i / 2];

        *term =
            scaled(*term, 1 + PRICE_STEP * error * (1 + terms[i] * before / squares) / 2, COST_MAX);
    }
    return predict(trial, price, terms) / before;
}
