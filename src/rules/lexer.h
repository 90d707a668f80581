/* Cuts text into statements, and statements into words. */
#ifndef RWSCHED_RULES_LEXER_H
#define RWSCHED_RULES_LEXER_H

#include "rules/rules.h"

enum {
    MAX_WORDS = 32,
    MAX_WORD = 4096,
};

/* `key=value`, or a bare word, whose value is NULL. Quotes are gone. */
struct word {
    const char *key;
    const char *value;
};

struct statement {
    struct word words[MAX_WORDS];
    size_t count;
    struct origin origin;
};

struct lexer {
    const char *at;
    char *out; /* the words are written here */
    struct origin origin;
};

enum lexer_result {
    LEXER_STATEMENT,
    LEXER_END,
    LEXER_ERROR,
};

enum lexer_result lexer_next(struct lexer *lexer, struct statement *statement,
                             struct rules_error *error);

#endif
