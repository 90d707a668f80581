#include "rules/lexer.h"

#include "rules/suggest.h"

/* Beside ASCII, what editors and word processors put in without showing it. */
static const char *const blanks[] = {
    " ", "\t", "\f", "\v", "\x1a", "\u00a0", "\u200b", "\u202f", "\u3000", "\ufeff", NULL,
};
static const char *const double_quotes[] = {"\"", "\u201c", "\u201d", "\u201e", NULL};
static const char *const single_quotes[] = {"'", "\u2018", "\u2019", NULL};

static size_t find_mark(const char *text, const char *const *marks)
{
    for (; *marks != NULL; marks++) {
        if (**marks == *text && strncmp(text, *marks, strlen(*marks)) == 0)
            return strlen(*marks);
    }
    return 0;
}

/* The length of whichever of `marks` starts `text`, or 0. Most letters can start none. */
static inline size_t mark_length(const char *text, const char *const *marks)
{
    return *text > '\'' && *text <= '~' ? 0 : find_mark(text, marks);
}

static const char *skip_blanks(const char *text)
{
    for (size_t length = 1; length != 0; text += length)
        length = mark_length(text, blanks);
    return text;
}

static bool ends_line(char letter)
{
    return letter == '\0' || letter == '\n' || letter == '\r';
}

static bool ends_statement(char letter)
{
    return ends_line(letter) || letter == ';' || letter == '#';
}

static bool ends_word(const char *text)
{
    return ends_statement(*text) || mark_length(text, blanks) != 0;
}

/* Copies a key, which also stops at `=`, or a value. */
static const char *read_text(struct lexer *lexer, bool is_key, struct rules_error *error)
{
    const char *const text = lexer->out;
    bool is_quoted = false;

    if (mark_length(lexer->at, single_quotes) != 0) {
        rules_fail(error, lexer->origin, "single quotes do not quote; use double quotes");
        return NULL;
    }
    while (is_quoted ? !ends_line(*lexer->at)
                     : !ends_word(lexer->at) && !(is_key && *lexer->at == '=')) {
        const size_t quote = mark_length(lexer->at, double_quotes);

        is_quoted ^= quote != 0;
        lexer->at += quote;
        if (quote == 0)
            *lexer->out++ = *lexer->at++;
    }
    *lexer->out++ = '\0';

    if (is_quoted)
        rules_fail(error, lexer->origin, "a quote is not closed; add \" before the line ends");
    else if (lexer->out - text > MAX_WORD)
        rules_fail(error, lexer->origin, "'%.40s...' is over %d bytes; shorten it", text, MAX_WORD);
    else
        return text;
    return NULL;
}

/* After "key= ", tells the next setting from this one's value. */
static bool starts_setting(const char *text, const char *key)
{
    const char *const end = text + strspn(text, "abcdefghijklmnopqrstuvwxyz_"
                                                "ABCDEFGHIJKLMNOPQRSTUVWXYZ");

    if (keyword_equals(key, "env"))
        return strncmp(text, "class", strlen("class")) == 0 && *skip_blanks(end) == '=';
    return end != text && *skip_blanks(end) == '=';
}

static bool read_word(struct lexer *lexer, struct word *word, struct rules_error *error)
{
    *word = (struct word){.key = read_text(lexer, true, error)};
    if (word->key == NULL)
        return false;
    lexer->at = skip_blanks(lexer->at);
    if (*lexer->at != '=')
        return true;

    const char *const after_equals = lexer->at + 1;

    lexer->at = skip_blanks(after_equals);
    if (word->key[0] == '\0')
        return rules_fail(error, lexer->origin, "'=' has no key before it; write key=value");
    if (lexer->at != after_equals && starts_setting(lexer->at, word->key))
        word->value = "";
    else
        word->value = read_text(lexer, false, error);
    if (word->value != NULL && word->value[0] == '\0')
        return rules_fail(error, lexer->origin, "'%.80s=' has no value; give one or remove it",
                          word->key);
    return word->value != NULL;
}

static void skip_terminator(struct lexer *lexer)
{
    if (*lexer->at == '#')
        lexer->at += strcspn(lexer->at, "\r\n");
    if (lexer->at[0] == '\r' && lexer->at[1] == '\n')
        lexer->at++;
    if (*lexer->at != '\0' && *lexer->at++ != ';' && lexer->origin.line != 0)
        lexer->origin.line++;
}

enum lexer_result lexer_next(struct lexer *lexer, struct statement *statement,
                             struct rules_error *error)
{
    statement->count = 0;
    for (;;) {
        lexer->at = skip_blanks(lexer->at);
        statement->origin = lexer->origin;
        if (ends_statement(*lexer->at)) {
            if (statement->count > 0)
                return LEXER_STATEMENT;
            if (*lexer->at == '\0')
                return LEXER_END;
            skip_terminator(lexer);
        } else if (statement->count == MAX_WORDS) {
            rules_fail(error, lexer->origin,
                       "more than %d words in one statement; end each with a new line or ';'",
                       MAX_WORDS);
            return LEXER_ERROR;
        } else if (!read_word(lexer, &statement->words[statement->count++], error)) {
            return LEXER_ERROR;
        }
    }
}
