#include "cli/cli.h"
#include "cli/job.h"
#include "entry/startup.h"
#include "inspect/procfs.h"
#include "job/heritage.h"
#include "job/membership.h"
#include "os/clock.h"
#include "os/log.h"
#include "os/tracing.h"
#include "rules/keys.h"

#include <errno.h>
#include <time.h>
#include <unistd.h>

enum {
    OPTION_CLASS = 256,
    OPTION_DOMAIN,
    OPTION_GROUP,
    OPTION_SUMMARY,
    OPTION_SUPERVISE,
    OPTION_LATENCY,
    OPTION_MIN,
    OPTION_KEEP_CACHE,
    OPTION_UNTIL,
    OPTION_FIRST_LIMIT,
};

struct run_options {
    struct rule_sources sources;
    struct domain_choice choice;
    struct monitor_plan plan;
    pid_t pids[MOST_PIDS];
    bool has_rules; /* in its options */
    const char *supervision;
    char limits[2048];
    char yield[2048];
};

static const char *const summary_formats[] = {"text", "json", NULL};
static const char *const supervisions[] = {"auto", "always", "never", NULL};

static void add_key(struct text *keys, unsigned key, const char *value, const char *complaint)
{
    const struct word word = {class_keys.keys[key].name, value};
    struct settings parsed = {.given = 0};
    struct rules_error error;

    if (!keys_parse(&class_keys, word, (struct origin){.source = complaint}, &parsed, &error))
        cli_usage_error("%s", error.message);
    keys_format(keys, &class_keys, &parsed);
}

/* A time of day is the next such, by the local clock. */
static time_t parse_deadline(const char *given)
{
    static const char *const formats[] = {"%H:%M", "%T", "%F %H:%M", "%F %T", "%FT%H:%M", "%FT%T"};
    static const time_t units[] = {['s'] = 1, ['m'] = 60, ['h'] = 3600};
    const time_t now = time(NULL);
    char *unit;
    const long count = strtol(given, &unit, 10);

    if (count > 0 && count < INT32_MAX && unit[0] != '\0' && strchr("smh", unit[0]) != NULL &&
        unit[1] == '\0')
        return now + count * units[(size_t)unit[0]];
    for (size_t i = 0; i < ARRAY_LENGTH(formats); i++) {
        struct tm fields;

        localtime_r(&now, &fields);
        fields.tm_sec = 0;
        fields.tm_isdst = -1;

        const char *const end = strptime(given, formats[i], &fields);
        struct tm copy = fields;

        if (end == NULL || *end != '\0')
            continue;
        fields.tm_mday += formats[i][1] != 'F' && mktime(&copy) <= now;
        if (mktime(&fields) <= now)
            cli_usage_error("--until: '%s' has passed", given);
        return mktime(&fields);
    }
    cli_usage_error(
        "--until: '%s' is no time; give one such as 06:00, '2030-01-31 06:00', 90m or 4h", given);
}

static void read_options(int argc, char **argv, bool yields, struct run_options *run)
{
    /* The first four are only for `nice`. */
    static const struct option all_options[] = {
        {"keep-cache", no_argument, NULL, OPTION_KEEP_CACHE},
        {"until", required_argument, NULL, OPTION_UNTIL},
        {"latency", required_argument, NULL, OPTION_LATENCY},
        {"min", required_argument, NULL, OPTION_MIN},
        {"config", required_argument, NULL, 'c'},
        {"rules", required_argument, NULL, 'r'},
        {"pid", required_argument, NULL, 'p'},
        {"class", required_argument, NULL, OPTION_CLASS},
        {"domain", required_argument, NULL, OPTION_DOMAIN},
        {"group", required_argument, NULL, OPTION_GROUP},
        {"summary", optional_argument, NULL, OPTION_SUMMARY},
        {"supervise", required_argument, NULL, OPTION_SUPERVISE},
        {"rbps", required_argument, NULL, OPTION_FIRST_LIMIT + LIMIT_RBPS},
        {"wbps", required_argument, NULL, OPTION_FIRST_LIMIT + LIMIT_WBPS},
        {"bps", required_argument, NULL, OPTION_FIRST_LIMIT + LIMIT_BPS},
        {"riops", required_argument, NULL, OPTION_FIRST_LIMIT + LIMIT_RIOPS},
        {"wiops", required_argument, NULL, OPTION_FIRST_LIMIT + LIMIT_WIOPS},
        {"iops", required_argument, NULL, OPTION_FIRST_LIMIT + LIMIT_IOPS},
        {NULL, 0, NULL, 0},
    };
    struct text limits = text_over(run->limits, sizeof run->limits);
    struct text yield = text_over(run->yield, sizeof run->yield);
    const struct option *const options = all_options + (yields ? 0 : 4);
    char *rules = NULL;

    run->sources = rule_sources_from_environment();
    run->choice.group = rules_getenv("RWSCHED_GROUP");
    run->choice.token = job_token_parse(rules_getenv(JOB_VARIABLE), &run->sources);
    run->supervision = rules_getenv(SUPERVISE_VARIABLE);
    run->plan.pids = run->pids;
    text_add(&yield, "yield=yes");
    for (int option; (option = cli_next_option(argc, argv, "c:r:p:", options)) != -1;) {
        run->has_rules |= option == 'c' || option == 'r';

        if (option == 'c') {
            run->sources.file = optarg;
            run->sources.file_is_optional = false;
        } else if (option == 'r') {
            if (asprintf(&rules, "%s%s\n", rules != NULL ? rules : "", optarg) < 0)
                cli_usage_error("out of memory");
            run->sources.text = rules;
        } else if (option == 'p') {
            run->plan.pid_count = cli_add_pids(argv, run->pids, run->plan.pid_count);
        } else if (option == OPTION_CLASS) {
            run->sources.default_class = optarg;
        } else if (option == OPTION_DOMAIN) {
            run->choice.name = optarg;
        } else if (option == OPTION_GROUP) {
            run->choice.group = optarg;
        } else if (option == OPTION_SUMMARY) {
            run->plan.summary =
                SUMMARY_TEXT + (unsigned)cli_choose("--summary", "format", optarg, summary_formats);
        } else if (option == OPTION_KEEP_CACHE) {
            add_key(&yield, CLASS_PAGE_CACHE, "keep", "--keep-cache");
        } else if (option == OPTION_UNTIL) {
            run->plan.until = parse_deadline(optarg);
        } else if (option == OPTION_SUPERVISE) {
            run->supervision = optarg;
        } else if (option == OPTION_LATENCY) {
            add_key(&yield, CLASS_YIELD_LATENCY, optarg, "bad --latency");
        } else if (option == OPTION_MIN) {
            add_key(&yield, CLASS_YIELD_MIN, optarg, "bad --min");
        } else {
            add_key(&limits, (unsigned)(option - OPTION_FIRST_LIMIT), optarg, "bad limit");
        }
    }

    const size_t mode = cli_choose("--supervise", "mode", run->supervision, supervisions);

    run->supervision = mode != 0 ? supervisions[mode] : NULL;
    if (yields)
        run->sources.yield = run->yield;
}

/* A job inside another stays in its domain, where the outer terms hold as they are. Elsewhere the
 * variables are defaults. */
static void follow_outer_job(struct run_options *run)
{
    const char *const outer_domain = rules_getenv("RWSCHED_DOMAIN");
    struct job_token *const token = &run->choice.token;
    const char *inherited = run->sources.limits;
    char *limits;

    if (token->key != 0 && outer_domain != NULL &&
        (run->choice.name == NULL || strcmp(run->choice.name, outer_domain) == 0)) {
        run->choice.name = outer_domain;
        inherited = token->is_outer ? inherited : NULL;
        token->is_outer |= run->has_rules || run->limits[0] != '\0';
    } else {
        if (token->key != 0 && inherited != NULL)
            log_line(LOG_WARN, "this command leaves its job's domain, so it has the job's limits "
                               "to itself; leave out --domain");
        *token = (struct job_token){0};
    }
    if (asprintf(&limits, "%s%s", inherited != NULL ? inherited : "", run->limits) < 0)
        cli_usage_error("out of memory");
    run->sources.limits = limits[0] != '\0' ? limits : NULL;
}

static bool export(const char *variable, const char *value)
{
    return (value != NULL ? setenv(variable, value, true) : unsetenv(variable)) == 0;
}

/* Each process reads the rules again, so that it can still follow them if it cannot join. */
static bool export_all(const struct run_options *run, struct job_token job)
{
    const bool has_domain = job.key != 0;
    const char *file = NULL;
    char absolute[PATH_MAX];
    char own_path[PATH_MAX];
    struct stat status;
    struct text token = TEXT_OF_SIZE(96);

    /* A pipe has been read dry, but its rules are in the domain. */
    if (!run->sources.file_is_optional)
        file = realpath(run->sources.file, absolute) != NULL && stat(absolute, &status) == 0 &&
                       S_ISREG(status.st_mode)
                   ? absolute
                   : "/dev/null";
    job_token_format(&token, job, &run->sources);
    if (export(JOB_VARIABLE, has_domain ? token.data : NULL) && export("RWSCHED_CONFIG", file) &&
        export("RWSCHED_RULES", run->sources.text) &&
        export("RWSCHED_CLASS", run->sources.default_class) &&
        export("RWSCHED_LIMIT", run->sources.limits) &&
        export("RWSCHED_YIELD", run->sources.yield) && export("RWSCHED_GROUP", run->choice.group) &&
        export(SUPERVISE_VARIABLE, run->supervision) &&
        export(COMMAND_VARIABLE,
               realpath("/proc/self/exe", own_path) != NULL ? own_path : BINDIR "/rwsched") &&
        export("RWSCHED_DOMAIN", has_domain ? run->choice.name : NULL))
        return true;
    cli_fail("cannot set the environment: %s", strerror(errno));
    return false;
}

static const char *new_private_name(void)
{
    static char buffer[64];
    struct text name = text_over(buffer, sizeof buffer);

    /* The time tells apart equal process IDs in containers that share /dev/shm. */
    text_printf(&name, PRIVATE_PREFIX "%ld-%04x", (long)getpid(),
                (unsigned)(os_now() & UINT16_MAX));
    cli_domain_names();
    return buffer;
}

/* A job that is refused the domain that it names is still one job, in a private domain. */
static bool join(struct run_options *run, struct membership *membership, struct rules_error *error)
{
    const bool is_named = run->choice.name != NULL;

    run->choice.name = is_named ? run->choice.name : new_private_name();
    if (!shared_address(run->choice.name, run->choice.group, &(struct address){0}, error) ||
        !membership_begin(membership, &run->sources, run->choice, error))
        return false;
    if (membership->domain.is_shared || !is_named)
        return true;
    membership_end(membership);
    run->choice.name = new_private_name();
    run->choice.token = (struct job_token){0};
    return membership_begin(membership, &run->sources, run->choice, error);
}

/* The tracer has said why, of any process that it could not take. */
static int await_attachment(const struct run_options *run, struct ledger *ledger)
{
    const uint64_t deadline = os_now() + 30 * SECOND;
    struct text why = TEXT_OF_SIZE(256);

    while (ledger->door.answers == 0 && ledger->monitor != 0 && os_now() < deadline)
        os_futex_wait(&ledger->door.answers, 0, os_now() + SECOND);
    if (ledger->door.answers == 0 || ledger->door.refusal == ETIMEDOUT) {
        tracing_explain(&why, 0, ETIMEDOUT);
        cli_fail("%s", why.data);
        return EXIT_OWN_FAILURE;
    }
    if (ledger->door.refusal != 0)
        return EXIT_OWN_FAILURE;
    if (isatty(STDOUT_FILENO))
        printf("'rwsched top %s' shows it, and 'rwsched remove -p %d' lets it go.\n",
               run->choice.name, run->pids[0]);
    return EXIT_SUCCESS;
}

static int run_main(int argc, char **argv)
{
    static struct run_options run;
    static struct membership membership;
    struct rules_error error;
    struct job_token job = {0};

    read_options(argc, argv, cli_subcommand == &nice_command, &run);

    const bool attaches = run.plan.pid_count != 0;
    char **const command =
        cli_operands(argc, argv, !attaches, attaches ? 0 : argc, "a COMMAND to run, or -p PID");

    follow_outer_job(&run);
    run.choice.new_job = os_now() << 20 ^ (uint64_t)getpid() << 2;
    startup_open_log();
    if (!attaches && !launch_preload())
        return EXIT_OWN_FAILURE;
    if (!join(&run, &membership, &error)) {
        cli_fail("%s", error.message);
        return EXIT_OWN_FAILURE;
    }
    ledger_count_own(membership.ledger->counted_before);
    membership.ledger->memory = procfs_memory(attaches ? run.pids[0] : -1);
    if (membership.domain.is_shared)
        job = (struct job_token){run.choice.new_job, membership.domain.identity,
                                 monitor_start(&membership, run.plan), false};
    if (attaches)
        return await_attachment(&run, membership.ledger);
    if ((run.plan.summary != 0 || run.plan.until != 0) && job.monitor == 0)
        log_line(LOG_WARN,
                 "--summary and --until will not act, since no process could be started for them");
    if (!export_all(&run, job))
        return EXIT_OWN_FAILURE;
    launch_exec(command, membership.ledger);
}

#define STATUS_HELP                                                                                \
    "The status is the command's; or 125 for our own failure, 126 if the command\n"                \
    "cannot be run, and 127 if it is not found.\n\n"

const struct subcommand nice_command = {
    .name = "nice",
    .summary = "run a bulk job so that everything else on the disk stays fast",
    .help = "usage: rwsched nice [OPTION...] [--] COMMAND [ARGUMENT...]\n"
            "       rwsched nice [OPTION...] -p PID...\n\n"
            "  -p, --pid PID...    hold processes that already run, and their children\n"
            "  --latency TIME      how long the job may make others wait; by default 1ms,\n"
            "                      or more on a disk that is slow to answer\n"
            "  --min RATE          bytes a second that it gets however busy the disk is;\n"
            "                      by default 4M\n"
            "  --rbps N, --wbps N, --bps N, --riops N, --wiops N, --iops N\n"
            "                      limits, over all the processes together\n"
            "  --until TIME        stop yielding at 06:00, say, or after 4h\n"
            "  --keep-cache        leave what it reads and writes in the page cache\n"
            "  --domain NAME       share the scheduler with all that name it\n"
            "  --summary[=json]    at the end, show what the job did\n\n"
            "The other options of 'rwsched run' work too.\n\n" STATUS_HELP "Examples:\n"
            "  rwsched nice -- rsync -a data/ backup/\n"
            "  rwsched nice --min 20M --summary -- tar cf backup.tar data/\n",
    .run = run_main,
    .wraps_command = true,
};

const struct subcommand run_command = {
    .name = "run",
    .summary = "run a command and all its children under one scheduler",
    .help = "usage: rwsched run [OPTION...] [--] COMMAND [ARGUMENT...]\n"
            "       rwsched run [OPTION...] -p PID...\n\n"
            "  -p, --pid PID...    hold processes that already run, and their children\n"
            "  -c, --config FILE   read rules from FILE\n"
            "  -r, --rules RULES   rules given inline, which override the file's\n"
            "  --class NAME        the class of I/O that no match line takes\n"
            "  --rbps N, --wbps N, --bps N, --riops N, --wiops N, --iops N\n"
            "                      limits for that class, over all the processes together\n"
            "  --domain NAME       share the scheduler with all that name it\n"
            "  --group GROUP       share that domain with other users in GROUP\n"
            "  --summary[=json]    at the end, show what each class did\n"
            "  --supervise MODE    auto (the default) covers Go and static programs, always\n"
            "                      covers raw system calls too, and never covers "
            "neither\n\n" STATUS_HELP "Examples:\n"
            "  rwsched run --wbps 20M --summary -- tar cf backup.tar data/\n"
            "  rwsched run --domain host --class background -- rsync -a data/ backup/\n",
    .run = run_main,
    .wraps_command = true,
};
