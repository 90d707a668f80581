#include "rules/load.h"

#include "os/system.h"
#include "rules/parse.h"

#include <errno.h>
#include <stdlib.h>

const char *rules_getenv(const char *name)
{
    const char *const value = secure_getenv(name);

    return value != NULL && value[0] != '\0' ? value : NULL;
}

struct rule_sources rule_sources_from_environment(void)
{
    const char *const file = rules_getenv("RWSCHED_CONFIG");

    return (struct rule_sources){
        .file = file != NULL ? file : SYSCONFDIR "/rwsched.rules",
        .file_is_optional = file == NULL,
        .text = rules_getenv("RWSCHED_RULES"),
        .default_class = rules_getenv("RWSCHED_CLASS"),
        .limits = rules_getenv("RWSCHED_LIMIT"),
        .yield = rules_getenv("RWSCHED_YIELD"),
    };
}

static bool parse_bytes(struct rules *rules, const char *bytes, long length, const char *file,
                        struct rules_error *error)
{
    const struct origin origin = {.source = file};

    if (length < 0)
        return rules_fail(error, origin, "cannot read the rules: %s; check the path and its mode",
                          strerrordesc_np((int)-length));
    if ((uint64_t)length > MAX_RULES_FILE)
        return rules_fail(error, origin, "is over 1 MiB; check that it is the rules file");

    char *const text = encoding_decode(bytes, (size_t)length, file, error);
    const bool parsed = text != NULL && rules_parse(rules, text, file, error);

    free(text);
    return parsed;
}

static bool load_file(struct rules *rules, const struct rule_sources *sources,
                      struct rules_error *error)
{
    const char *const file = rules_copy(rules, sources->file, strlen(sources->file));
    char *const bytes = file != NULL ? os_map(MAX_RULES_FILE + 1) : NULL;

    if (bytes == NULL)
        return rules_fail_memory(error, (struct origin){.source = sources->file});

    const long length = os_read_file(file, bytes, MAX_RULES_FILE + 1);
    const bool loaded = (sources->file_is_optional && (length == -ENOENT || length == -ENOTDIR)) ||
                        (sources->file_may_be_unreadable && length < 0) ||
                        parse_bytes(rules, bytes, length, file, error);

    for (size_t i = 0; i < rules->match_count; i++)
        rules->matches[i].is_foreign = sources->file_is_optional;
    os_unmap(bytes, MAX_RULES_FILE + 1);
    return loaded;
}

static bool load_default_class(struct rules *rules, const struct rule_sources *sources,
                               struct rules_error *error)
{
    const struct origin origin = {.source = "RWSCHED_CLASS"};
    const char *const name = sources->default_class;

    if (name != NULL) {
        /* A class that is given limits is meant. Any other unknown one is likely a typo. */
        if (sources->limits != NULL && rules_define_class(rules, name, origin, error) == NULL)
            return false;
        if (!rules_need_class(rules, name, origin, &rules->default_class, error))
            return false;
    }
    rules->is_default_class_named = name != NULL;
    if (sources->limits == NULL)
        return true;

    struct class_rule *const rule = &rules->classes[rules->default_class];
    const uint32_t given_before = rule->settings.given;

    rules->untyped = rule->settings;
    rule->settings.given = 0;

    const bool is_parsed =
        rules_parse_class_keys(rules, rule, sources->limits, "RWSCHED_LIMIT", error);

    rules->typed_keys = rule->settings.given;
    rule->settings.given |= given_before;
    return is_parsed;
}

/* These keys are the job's and no class's, so the root, which has none, holds them meanwhile. */
static bool load_yield(struct rules *rules, const char *keys, struct rules_error *error)
{
    const struct origin origin = {.source = "RWSCHED_YIELD"};
    struct class_rule *const root = &rules->classes[CLASS_ROOT];
    const size_t device_limits = rules->device_limit_count;

    if (!rules_parse_class_keys(rules, root, keys, origin.source, error))
        return false;
    rules->job_yield = root->settings;
    root->settings = (struct settings){.given = 0};
    return ((rules->job_yield.given & ~(uint32_t)YIELD_KEYS) == 0 &&
            settings_has(&rules->job_yield, CLASS_YIELD) &&
            rules->device_limit_count == device_limits) ||
           rules_fail(error, origin,
                      "give yield=yes, with yield_latency, yield_min or page_cache if you like");
}

bool rules_load(struct rules *rules, const struct rule_sources *sources, struct rules_error *error)
{
    return (sources->file == NULL || load_file(rules, sources, error)) &&
           (sources->text == NULL || rules_parse(rules, sources->text, "RWSCHED_RULES", error)) &&
           load_default_class(rules, sources, error) &&
           (sources->yield == NULL || load_yield(rules, sources->yield, error)) &&
           rules_finish(rules, error);
}

/* Returns the length. iconv would load a module into the host. */
static size_t decode_utf16(const unsigned char *bytes, size_t length, bool is_big_endian, char *out)
{
    static const unsigned char leads[] = {0x00, 0xc0, 0xe0, 0xf0};
    size_t written = 0;

    for (size_t at = 0; at + 2 <= length; at += 2) {
        uint32_t code = (uint32_t)bytes[at + !is_big_endian] << 8 | bytes[at + is_big_endian];
        const uint32_t next = at + 4 <= length ? (uint32_t)bytes[at + 2 + !is_big_endian] << 8 |
                                                     bytes[at + 2 + is_big_endian]
                                               : 0;

        /* A pair of surrogates. */
        if (code >> 10 == 0x36 && next >> 10 == 0x37) {
            code = 0x10000 + ((code & 0x3ff) << 10) + (next & 0x3ff);
            at += 2;
        }

        size_t trailing = (size_t)(code >= 0x80) + (code >= 0x800) + (code >= 0x10000);

        out[written++] = (char)(leads[trailing] | code >> (6 * trailing));
        while (trailing-- > 0)
            out[written++] = (char)(0x80 | (code >> (6 * trailing) & 0x3f));
    }
    return written;
}

char *encoding_decode(const char *bytes, size_t length, const char *source,
                      struct rules_error *error)
{
    /* Without a byte-order mark, the first character of any rules is ASCII, and shows the order. */
    const bool is_little_endian =
        length >= 2 && (memcmp(bytes, "\xff\xfe", 2) == 0 || (bytes[0] != 0 && bytes[1] == 0));
    const bool is_big_endian =
        length >= 2 && (memcmp(bytes, "\xfe\xff", 2) == 0 || (bytes[0] == 0 && bytes[1] != 0));
    const struct origin origin = {.source = source};
    char *const text = malloc(length / 2 * 3 + 2);
    size_t decoded = length;

    if (text == NULL) {
        rules_fail_memory(error, origin);
        return NULL;
    }
    if (is_little_endian || is_big_endian)
        decoded = decode_utf16((const unsigned char *)bytes, length, is_big_endian, text);
    else
        memcpy(text, bytes, length);
    text[decoded] = '\0';
    if (strlen(text) != decoded)
        rules_fail(error, origin, "holds NUL bytes, so it is binary or UTF-32; save it as UTF-8");
    else if ((is_little_endian || is_big_endian) && length % 2 != 0)
        rules_fail(error, origin, "is UTF-16 that ends in half a character; save it as UTF-8");
    else
        return text;
    free(text);
    return NULL;
}
