/* From text to rules, and the errors on the way. */
#include "rules/condition.h"
#include "rules/keys.h"
#include "rules/load.h"
#include "rules/parse.h"
#include "support/suite.h"

#include <stdio.h>
#include <unistd.h>

static struct rules *parse(const char *text)
{
    struct rules *const rules = rules_new();
    struct rules_error error;

    if (!rules_parse(rules, text, "f", &error) || !rules_finish(rules, &error))
        ck_abort_msg("%s", error.message);
    return rules;
}

static void assert_refused(const char *text, const char *expected)
{
    struct rules *const rules = rules_new();
    struct rules_error error = {"accepted"};

    if (rules_parse(rules, text, "f", &error))
        rules_finish(rules, &error);
    ck_assert_msg(strstr(error.message, expected) != NULL, "'%.200s' gave \"%s\"", text,
                  error.message);
    rules_free(rules);
}

static const struct {
    enum value_kind kind;
    const char *text;
    uint64_t value;
} values[] = {
    {VALUE_BYTES, "4096", 4096},
    {VALUE_BYTES, "1.5k", 1536},
    {VALUE_BYTES, "200M", 200 * MIB},
    {VALUE_BYTES, "2gib/S", 2 * GIB},
    {VALUE_BYTES, "3MB/s", 3000000},
    {VALUE_BYTES, ".5T", 512 * GIB},
    {VALUE_BYTES, "99999999999999999999999999999999999999999T", UINT64_MAX},
    {VALUE_COUNT, "90k", 90000},
    {VALUE_COUNT, "1.2M", 1200000},
    {VALUE_TIME, "750us", 750000},
    {VALUE_TIME, "0.25MS", 250000},
    {VALUE_TIME, "0", 0},
    {VALUE_FACTOR, "0.75", RATE_FACTOR_ONE / 4 * 3},
};

START_TEST(values_are_read_and_written_back)
{
    uint64_t value;

    ck_assert(value_parse(values[_i].kind, values[_i].text, &value));
    ck_assert_uint_eq(value, values[_i].value);
    ck_assert(value_parse(values[_i].kind, figure_of_value(values[_i].kind, value).text, &value));
    ck_assert_uint_eq(value, values[_i].value);
}
END_TEST

static const char *const errors[][2] = {
    {"\n\nclas a", "f:3: unknown statement 'clas'; did you mean 'class'?"},
    {"# x\r\n\r\nfoo", "f:3: unknown statement 'foo'; use device, class, match or option"},
    {"class a; class b shraes=3", "f:1: unknown class key 'shraes'; did you mean 'shares'?"},
    {"class a shares=0", "shares=0 is out of range; use 1 to 100k"},
    {"class a shares=100001", "out of range"},
    {"class a shares=-1", "cannot read shares=-1"},
    {"class a wbps=0", "for no limit, use wbps=max"},
    {"class a wbps=20Mbps", "cannot read wbps=20Mbps; give a number of bytes"},
    {"class a wbps=20 M", "'M' is not key=value"},
    {"class a wbps= rbps=1M", "'wbps=' has no value"},
    {"class a shares=1 =3", "'=' has no key"},
    {"class a cached=yes", "unknown 'cached' value 'yes'; use free or charge"},
    {"class shares=3", "'class' is not followed by a name"},
    {"class a//b", "has an empty part"},
    {"class 1/2/3/4/5/6/7/8/9", "is 9 deep; nest at most 8"},
    {"class bypass wbps=1M", "never delayed"},
    {"class bypass/a", "can have no children"},
    {"class a 8:16 shares=5", "only limits can be set for one device"},
    {"class a 8:16 device=/ rbps=1M", "two devices"},
    {"class a\n  shares=5", "f:2: 'shares=' starts a statement"},
    {"device * read_iops=1k write_iops=1k", "add read_bandwidth, write_bandwidth"},
    {"device * latency_goal=250", "give a time with its unit"},
    {"device * max_request=4K", "use 64K to 2G, or max"},
    {"device * turbo=yes", "unknown device key 'turbo'"},
    {"device /a, /b", "empty item"},
    {"device /a,*", "cannot be in a device list"},
    {"match path=a", "match names no class"},
    {"match path=a class=forground", "did you mean 'foreground'?"},
    {"class m/backup\nmatch class=backup", "f:2: unknown class 'backup'; did you mean 'm/backup'?"},
    {"match class=zzz", "define it with 'class zzz'"},
    {"match pth=a class=default", "did you mean 'path'?"},
    {"match path=data/a class=default", "start it with / or */"},
    {"match path=/data/ class=default", "end it with /*"},
    {"match path=\"a b class=default", "a quote is not closed"},
    {"match path='a b' class=default", "use double quotes"},
    {"match op=read,wirte class=default", "did you mean 'write'?"},
    {"match size=1M-4K class=default", "runs backwards"},
    {"match fd=x class=default", "cannot read fd=x"},
    {"match direct=maybe class=default", "use no or yes"},
    {"option uring=off", "use schedule, warn, ignore or deny"},
};

START_TEST(an_error_gives_place_cause_and_fix)
{
    assert_refused(errors[_i][0], errors[_i][1]);
}
END_TEST

static const struct {
    const char *before;
    const char *after;
    unsigned most;
    const char *error;
} capacities[] = {
    {"class c", "\n", MAX_USER_CLASSES, "more than 256 classes"},
    {"match class=default fd=", "\n", MAX_MATCHES, "more than 1024 match lines"},
    {"device 8:", "\n", MAX_DEVICES, "more than 64 devices"},
};

START_TEST(stated_sizes_are_held_and_one_more_is_refused)
{
    static char buffer[64 * KIB];
    struct text text = text_over(buffer, sizeof buffer);

    for (unsigned i = 0; i <= capacities[_i].most; i++) {
        if (i == capacities[_i].most)
            rules_free(parse(buffer));
        text_printf(&text, "%s%u%s", capacities[_i].before, i, capacities[_i].after);
    }
    assert_refused(buffer, capacities[_i].error);
}
END_TEST

static const char *const spellings[] = {
    "class q shares=7\nmatch path=\"a #;b\" class=q\n",
    "\xef\xbb\xbf"
    "class q shares=7\r\nmatch path=\"a #;b\" class=q",
    "CLASS\tq Shares = 7 # caf\xe9 \"\rMatch PATH =\"a #;b\"\u00a0Class= q;;",
    "match path=\u201ca #;b\u201d class=q; class q shares=1; class q shares=7; class q",
};

static void assert_is_the_sample(const char *text)
{
    struct rules *const rules = parse(text);
    const struct class_rule *const rule = rules_find_class(rules, "q");

    ck_assert_uint_eq(rule->settings.value[CLASS_SHARES], 7);
    ck_assert_uint_eq(rules->match_count, 1);
    ck_assert_uint_eq(rules->matches[0].class_id, rules_class_id(rules, rule));
    ck_assert_str_eq(rules->matches[0].conditions[0].text, "a #;b");
    rules_free(rules);
}

START_TEST(spelling_does_not_change_the_meaning)
{
    assert_is_the_sample(spellings[_i]);
}
END_TEST

START_TEST(utf16_is_read_in_both_orders_with_or_without_a_mark)
{
    const size_t low = (size_t)_i % 2;
    char bytes[256] = {0};
    size_t length = 0;
    struct rules_error error;

    if (_i >= 2) {
        bytes[low] = '\xff';
        bytes[1 - low] = '\xfe';
        length = 2;
    }
    for (const char *letter = spellings[0]; *letter != '\0'; letter++, length += 2)
        bytes[length + low] = *letter;

    char *const text = encoding_decode(bytes, length, "f", &error);

    assert_is_the_sample(text);
    free(text);
    ck_assert_ptr_null(encoding_decode(bytes, length - 1, "f", &error));
}
END_TEST

START_TEST(later_text_overrides_keys_and_its_matches_go_first)
{
    struct rules *const rules =
        parse("class a/b shares=5 wbps=1M; device * rate_factor=2 max_inflight=4\n"
              "match fd=1 class=a; match fd=2 class=a");
    const struct rule_sources sources = {
        .text =
            "class a/b shares=6; device * rate_factor=3; match fd=3 class=a; match fd=4 class=a",
        .default_class = "a/b",
        .limits = "rbps=2M, riops=500",
    };
    struct rules_error error;
    char buffer[128];
    struct text text = text_over(buffer, sizeof buffer);

    ck_assert(rules_load(rules, &sources, &error));
    keys_format(&text, &class_keys, &rules->classes[rules->default_class].settings);
    keys_format(&text, &device_keys, &rules->devices[0].settings);
    for (size_t i = 0; i < rules->match_count; i++)
        text_printf(&text, " %s", rules->matches[i].conditions[0].text);
    ck_assert_str_eq(buffer,
                     " rbps=2M wbps=1M riops=500 shares=6 rate_factor=3 max_inflight=4 3 4 1 2");
    ck_assert_str_eq(rules->classes[rules->classes[rules->default_class].parent].name, "a");
    rules_free(rules);
}
END_TEST

static const char *worker_name(void)
{
    return "worker-3";
}

static const struct {
    const char *conditions;
    bool fits;
} matches[] = {
    {"", true},
    {"path=*.ibd", true},
    {"path=t1.ibd", true},
    {"path=db", false},
    {"path=/no-such/*", true},
    {"path=*/db/*", true},
    {"path=/no-such", false},
    {"fd=7", true},
    {"fd=3-6", false},
    {"fd=7-", true},
    {"op=write,read", true},
    {"op=sync", false},
    {"size=16K", true},
    {"size=-16383", false},
    {"size=4K-", true},
    {"direct=yes", true},
    {"direct=no", false},
    {"thread=worker-*", true},
    {"thread=main", false},
    {"process=maria*", true},
    {"process=script.sh", true},
    {"process=tar", false},
    {"title=\"postgres: check*\"", true},
    {"title=postgres", false},
    {"env=ROLE", true},
    {"env=ROL", false},
    {"env=EMPTY", false},
    {"env=ROLE=back*", true},
    {"env=ROLE=x", false},
    {"path=*.ibd op=write", false},
};

START_TEST(every_condition_must_hold)
{
    static char role[] = "ROLE=backup";
    static char empty[] = "EMPTY=";
    const struct file_facts file = {
        "/no-such/db/t1.ibd", 7, true, {"mariadbd", "script.sh"}, (char *[]){role, empty, NULL},
    };
    const struct call_facts call = {OP_READ, 16 * KIB, worker_name, "postgres: checkpointer"};
    char buffer[128];
    struct text text = text_over(buffer, sizeof buffer);

    text_printf(&text, "match %s class=default", matches[_i].conditions);

    struct rules *const rules = parse(buffer);

    ck_assert_msg(match_fits(&rules->matches[0], &file, &call) == matches[_i].fits, "%s", buffer);
    rules_free(rules);
}
END_TEST

static const struct {
    const char *pattern;
    const char *text;
    bool matches;
} globs[] = {
    {"*", "", true},        {"a*b*c", "a/b/b/c", true}, {"a*b", "a/bc", false},
    {"?", "\u00e9", true},  {"??", "\u00e9", false},    {"[a-c]x", "bx", true},
    {"[!a-c]", "b", false}, {"[]]", "]", true},         {"[a", "[a", true},
    {"\\*", "*", true},     {"\\*", "a", false},        {"a\\", "a\\", true},
    {"?", "\xff", true},    {"", "a", false},
};

START_TEST(globs_match)
{
    ck_assert(glob_matches(globs[_i].pattern, globs[_i].text) == globs[_i].matches);
}
END_TEST

/* A matcher that backtracks into every star would not finish. */
START_TEST(many_stars_take_no_exponential_time)
{
    static char pattern[2002];
    static char text[4000];

    for (size_t i = 0; i < 2000; i++)
        pattern[i] = i % 2 == 0 ? '*' : 'a';
    pattern[2000] = 'b';
    memset(text, 'a', sizeof text - 1);
    ck_assert(!glob_matches(pattern, text));
}
END_TEST

START_TEST(links_are_followed_whatever_rule_went_before)
{
    /* Within a folder where "up" leads to the root and "upper" to /dev. */
    static const char *const paths[][2] = {
        {"up/*", "/*"},           {"upper/*", "/dev/*"}, {"up/dev/null", "/dev/null"},
        {"up/none/a", "/none/a"}, {"up/de?", "/de?"},    {"up*", ""},
        {"uppermost", ""},
    };
    char made[] = "/tmp/rwsched-links.XXXXXX";
    char folder[PATH_MAX];
    char text[3 * PATH_MAX];

    ck_assert(mkdtemp(made) != NULL && realpath(made, folder) != NULL && chdir(folder) == 0);
    ck_assert(symlink("/", "up") == 0 && symlink("/dev", "upper") == 0);
    for (size_t i = 0; i < ARRAY_LENGTH(paths) * ARRAY_LENGTH(paths); i++) {
        const char *const *const second = paths[i % ARRAY_LENGTH(paths)];

        (void)snprintf(text, sizeof text,
                       "match path=%s/%s class=default; match path=%s/%s class=default", folder,
                       paths[i / ARRAY_LENGTH(paths)][0], folder, second[0]);

        struct rules *const rules = parse(text);

        ck_assert_pstr_eq(rules->matches[1].conditions[0].resolved, second[1]);
        rules_free(rules);
    }
    ck_assert(unlink("up") == 0 && unlink("upper") == 0 && chdir("/") == 0 && rmdir(folder) == 0);
}
END_TEST

SUITE("rules", FOR_EACH(values_are_read_and_written_back, values),
      FOR_EACH(an_error_gives_place_cause_and_fix, errors),
      FOR_EACH(stated_sizes_are_held_and_one_more_is_refused, capacities),
      FOR_EACH(spelling_does_not_change_the_meaning, spellings),
      TIMES(utf16_is_read_in_both_orders_with_or_without_a_mark, 4),
      ONCE(later_text_overrides_keys_and_its_matches_go_first),
      FOR_EACH(every_condition_must_hold, matches), FOR_EACH(globs_match, globs),
      ONCE(many_stars_take_no_exponential_time), ONCE(links_are_followed_whatever_rule_went_before))
