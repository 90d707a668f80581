#include "rules/encoding.h"

/* Rules are read at start-up, and never inside a hook. */
#undef malloc
#undef free

enum encoding {
    ENCODING_BYTES,
    ENCODING_UTF16_LITTLE,
    ENCODING_UTF16_BIG,
};

enum {
    HIGH_SURROGATE = 0xd800,
    LOW_SURROGATE = 0xdc00,
    SURROGATE_MASK = 0xfc00,
};

/* Without a byte-order mark, the first character of any rules is ASCII, and shows the order. */
static enum encoding detect(const unsigned char *bytes, size_t length)
{
    if (length < 2)
        return ENCODING_BYTES;
    if ((bytes[0] == 0xff && bytes[1] == 0xfe) || (bytes[0] != 0 && bytes[1] == 0))
        return ENCODING_UTF16_LITTLE;
    if ((bytes[0] == 0xfe && bytes[1] == 0xff) || (bytes[0] == 0 && bytes[1] != 0))
        return ENCODING_UTF16_BIG;
    return ENCODING_BYTES;
}

static uint32_t unit_at(const unsigned char *bytes, enum encoding encoding)
{
    return encoding == ENCODING_UTF16_BIG ? (uint32_t)bytes[0] << 8 | bytes[1]
                                          : (uint32_t)bytes[1] << 8 | bytes[0];
}

static size_t put_utf8(char *out, uint32_t code)
{
    static const unsigned char lead[] = {0x00, 0xc0, 0xe0, 0xf0};
    const size_t trailing = (size_t)(code >= 0x80) + (code >= 0x800) + (code >= 0x10000);

    out[0] = (char)(lead[trailing] | code >> (6 * trailing));
    for (size_t i = 1; i <= trailing; i++)
        out[i] = (char)(0x80 | (code >> (6 * (trailing - i)) & 0x3f));
    return trailing + 1;
}

static size_t convert(const unsigned char *bytes, size_t length, enum encoding encoding, char *out)
{
    size_t written = 0;

    for (size_t at = 0; at + 2 <= length; at += 2) {
        uint32_t code = unit_at(bytes + at, encoding);
        const uint32_t next = at + 4 <= length ? unit_at(bytes + at + 2, encoding) : 0;

        if ((code & SURROGATE_MASK) == HIGH_SURROGATE && (next & SURROGATE_MASK) == LOW_SURROGATE) {
            code = 0x10000 + ((code - HIGH_SURROGATE) << 10) + (next - LOW_SURROGATE);
            at += 2;
        }
        written += put_utf8(out + written, code);
    }
    return written;
}

char *encoding_decode(const char *bytes, size_t length, const char *source,
                      struct rules_error *error)
{
    const enum encoding encoding = detect((const unsigned char *)bytes, length);
    const struct origin origin = {.source = source};
    char *const text = malloc(length / 2 * 3 + 2);
    size_t decoded = length;

    if (text == NULL) {
        rules_fail_memory(error, origin);
        return NULL;
    }
    if (encoding == ENCODING_BYTES)
        memcpy(text, bytes, length);
    else
        decoded = convert((const unsigned char *)bytes, length, encoding, text);
    text[decoded] = '\0';

    if (strlen(text) != decoded)
        rules_fail(error, origin, "holds NUL bytes, so it is binary or UTF-32; save it as UTF-8");
    else if (encoding != ENCODING_BYTES && length % 2 != 0)
        rules_fail(error, origin, "is UTF-16 that ends in half a character; save it as UTF-8");
    else
        return text;
    free(text);
    return NULL;
}
