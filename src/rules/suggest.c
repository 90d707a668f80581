#include "rules/suggest.h"

#include <string.h>

enum {
    LONGEST_COMPARED = 63,
};

static int fold(char letter)
{
    return letter >= 'A' && letter <= 'Z' ? letter - 'A' + 'a' : letter;
}

bool keyword_equals(const char *a, const char *b)
{
    while (*a != '\0' && fold(*a) == fold(*b)) {
        a++;
        b++;
    }
    return fold(*a) == fold(*b);
}

/* Insertions, deletions, replacements and swaps of neighbours each count as one. */
static size_t edit_distance(const char *a, size_t a_length, const char *b, size_t b_length)
{
    uint8_t rows[3][LONGEST_COMPARED + 1];

    for (size_t i = 0; i <= a_length; i++) {
        uint8_t *const row = rows[i % 3];
        const uint8_t *const above = rows[(i + 2) % 3];
        const uint8_t *const two_above = rows[(i + 1) % 3];

        for (size_t j = 0; j <= b_length; j++) {
            uint64_t best = max_u64(i, j);

            if (i > 0 && j > 0)
                best = min_u64(min_u64(above[j], row[j - 1]) + 1,
                               above[j - 1] + (fold(a[i - 1]) != fold(b[j - 1]) ? 1U : 0U));
            if (i > 1 && j > 1 && fold(a[i - 1]) == fold(b[j - 2]) &&
                fold(a[i - 2]) == fold(b[j - 1]))
                best = min_u64(best, two_above[j - 2] + 1U);
            row[j] = (uint8_t)best;
        }
    }
    return rows[a_length % 3][b_length];
}

void suggestion_offer(struct suggestion *suggestion, const char *candidate)
{
    const size_t typed_length = strlen(suggestion->typed);
    const size_t length = strlen(candidate);

    if (typed_length > LONGEST_COMPARED || length > LONGEST_COMPARED || length == 0)
        return;

    const size_t distance = edit_distance(suggestion->typed, typed_length, candidate, length);
    const bool is_abbreviation =
        typed_length >= 4 && strncmp(suggestion->typed, candidate, typed_length) == 0;

    if (((distance <= max_u64(length / 3, 1) && distance < typed_length) || is_abbreviation) &&
        (suggestion->best == NULL || distance < suggestion->distance)) {
        suggestion->best = candidate;
        suggestion->distance = distance;
    }
}
