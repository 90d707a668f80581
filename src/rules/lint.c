/* Match lines that are well formed and can never take anything. */
#include "rules/parse.h"

enum {
    LONGEST_THREAD_NAME = 15,
    /* One of these, repeated over a generated file, need not fill the screen. */
    MOST_WARNINGS = 5,
};

/* The fewest bytes that a glob can match. */
static size_t shortest_match(const char *glob)
{
    size_t length = 0;

    for (; *glob != '\0'; glob++) {
        const char *const end_of_set =
            *glob == '[' && glob[1] != '\0' ? strchr(glob + 2, ']') : NULL;

        length += *glob != '*';
        glob = end_of_set != NULL ? end_of_set : glob + (*glob == '\\' && glob[1] != '\0');
    }
    return length;
}

static const char *find_impossible(const struct match_rule *match)
{
    uint64_t operations = UINT64_MAX;
    uint64_t least[CONDITION_KINDS] = {0};
    uint64_t most[CONDITION_KINDS] = {
        [IF_FD] = UINT64_MAX, [IF_SIZE] = UINT64_MAX, [IF_DIRECT] = 1};

    for (const struct condition *it = match->conditions;
         it < match->conditions + match->condition_count; it++) {
        if (it->kind == IF_THREAD && shortest_match(it->text) > LONGEST_THREAD_NAME)
            return "the kernel keeps only 15 bytes of a thread's name; shorten the glob";
        if (it->kind == IF_PROCESS && it->text[0] == '/')
            return "a program's name has no directory; give the name alone";
        if (it->kind == IF_OP)
            operations &= it->least;
        if (it->kind == IF_FD || it->kind == IF_SIZE || it->kind == IF_DIRECT) {
            least[it->kind] = max_u64(least[it->kind], it->least);
            most[it->kind] = min_u64(most[it->kind], it->kind == IF_DIRECT ? it->least : it->most);
        }
        if (operations == 0 || least[it->kind] > most[it->kind])
            return "its conditions exclude each other; give each a line of its own";
    }
    return operations == 1U << OP_SYNC && least[IF_SIZE] > 0
               ? "a flush has no size; leave size= out"
               : NULL;
}

/* Whether whatever meets `narrow` meets `wide`, as far as is plain to see. */
static bool implies(const struct condition *narrow, const struct condition *wide)
{
    if (narrow->kind != wide->kind)
        return false;
    if (wide->kind == IF_OP)
        return (narrow->least & ~wide->least) == 0;
    if (wide->kind == IF_FD || wide->kind == IF_SIZE)
        return narrow->least >= wide->least && narrow->most <= wide->most;
    return narrow->text_hash == wide->text_hash;
}

static bool shadows(const struct match_rule *earlier, const struct match_rule *match)
{
    for (size_t i = 0; i < earlier->condition_count; i++) {
        size_t j = 0;

        while (j < match->condition_count &&
               !implies(&match->conditions[j], &earlier->conditions[i]))
            j++;
        if (j == match->condition_count)
            return false;
    }
    return true;
}

/* Inline rules are meant to shadow the file's, so only lines of one source are compared. */
static const struct match_rule *find_shadow(const struct rules *rules,
                                            const struct match_rule *match)
{
    for (const struct match_rule *earlier = rules->matches; earlier < match; earlier++) {
        if (earlier->origin.source == match->origin.source &&
            earlier->class_id != match->class_id && shadows(earlier, match))
            return earlier;
    }
    return NULL;
}

void rules_warn_of_dead_matches(const struct rules *rules)
{
    size_t warnings = 0;

    for (size_t i = 0; i < rules->match_count && warnings < MOST_WARNINGS; i++) {
        const struct match_rule *const match = &rules->matches[i];
        const char *const cause = find_impossible(match);
        const struct match_rule *const shadow = cause == NULL ? find_shadow(rules, match) : NULL;

        if (cause != NULL)
            rules_warn(match->origin, "this line can match nothing: %s", cause);
        else if (shadow != NULL)
            rules_warn(match->origin,
                       "this line can match nothing: line %u takes it all; put this one first",
                       shadow->origin.line);
        warnings += cause != NULL || shadow != NULL;
    }
}
