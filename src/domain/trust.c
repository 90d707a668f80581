#include "domain/trust.h"

#include "domain/shared.h"
#include "os/log.h"
#include "os/system.h"

/* Numbers and separators can make a condition several times as long as it was in the rules. */
#define MAX_VOUCHER (4 * MAX_RULES_FILE)

/* The options that change a result. The default of each is 0. */
static const struct {
    enum option_key key;
    uint64_t value;
    const char *record;
} vouched_options[] = {
    {OPTION_URING, URING_DENY, "\nuring=deny\n"},
    {OPTION_AIO_CANCEL, CANCEL_HELD, "\naio_cancel=held\n"},
};

struct workspace {
    char voucher[2 * MAX_VOUCHER]; /* root's, and our own user's */
    char record[4 * PATH_MAX];
    char path[PATH_MAX];
};

static bool reveals_secrets(const struct condition *condition)
{
    return condition->kind == IF_PATH || condition->kind == IF_ENV || condition->kind == IF_FD ||
           condition->kind == IF_DIRECT;
}

static void add_record(struct text *text, const struct condition *condition)
{
    text_printf(text, "\n%u:%lu:%lu:%zu:%s%s\n", condition->kind, condition->least, condition->most,
                strlen(condition->text), condition->text, condition->resolved);
}

/* DIRECTORY/.NAME.by-, for the user's number to follow. */
static struct text voucher_prefix(const char *path, char buffer[PATH_MAX])
{
    const char *const name = strrchr(path, '/') + 1;
    struct text text = text_over(buffer, PATH_MAX);

    text_printf(&text, "%.*s.%s.by-", (int)(name - path), path, name);
    return text;
}

static const char *voucher_path(const char *path, uid_t user, char buffer[PATH_MAX])
{
    struct text text = voucher_prefix(path, buffer);

    text_add_number(&text, user);
    return buffer;
}

static bool has_option(const struct settings *options, size_t index)
{
    return options->value[vouched_options[index].key] == vouched_options[index].value;
}

static bool changes_results(const struct settings *options)
{
    for (size_t i = 0; i < ARRAY_LENGTH(vouched_options); i++) {
        if (has_option(options, i))
            return true;
    }
    return false;
}

void trust_vouch(const struct domain *domain, const char *path, const struct rules *rules)
{
    struct workspace *const work = domain->is_single_user ? NULL : os_map(sizeof *work);

    if (work == NULL)
        return;

    struct text voucher = text_over(work->voucher, MAX_VOUCHER);

    for (size_t i = 0; i < ARRAY_LENGTH(vouched_options); i++)
        text_add(&voucher, has_option(&rules->options, i) ? vouched_options[i].record : "");
    for (const struct match_rule *match = rules->matches;
         match < rules->matches + rules->match_count; match++) {
        for (size_t i = 0; i < match->condition_count; i++) {
            if (reveals_secrets(&match->conditions[i]))
                add_record(&voucher, &match->conditions[i]);
        }
    }

    const long result = voucher.length == 0
                            ? 0
                            : os_replace_file(voucher_path(path, os_user(), work->path),
                                              voucher.data, voucher.length, (uid_t)-1);

    if (result != 0)
        log_line(LOG_WARN, "cannot write %.300s: %s; members may skip some match lines", work->path,
                 strerrordesc_np((int)-result));
    os_unmap(work, sizeof *work);
}

/* Returns how many bytes it read. A second link could be anybody's work. */
static size_t read_voucher(const char *path, uid_t user, char *buffer)
{
    const int fd = os_open(path, O_RDONLY | O_NOFOLLOW, 0);
    const struct stat status = os_status(fd);
    long length = 0;

    if (S_ISREG(status.st_mode) && status.st_uid == user && status.st_nlink <= 1 &&
        !(status.st_mode & (S_IWGRP | S_IWOTH)))
        length = os_syscall(SYS_read, fd, (long)buffer, MAX_VOUCHER);
    os_close(fd);
    return length > 0 ? (size_t)length : 0;
}

static bool is_vouched_for(struct workspace *work, size_t length, const struct match_rule *match)
{
    for (size_t i = 0; i < match->condition_count; i++) {
        if (!reveals_secrets(&match->conditions[i]))
            continue;
        if (work == NULL)
            return false;

        struct text record = text_over(work->record, sizeof work->record);

        add_record(&record, &match->conditions[i]);
        if (record.overflowed || memmem(work->voucher, length, record.data, record.length) == NULL)
            return false;
    }
    return true;
}

static bool is_also_own(const struct match_list *list, const struct match_rule *match)
{
    for (size_t i = 0; i < list->own_count; i++) {
        if (match_conditions_are_equal(&list->matches[i], match))
            return true;
    }
    return false;
}

bool trust_vet(const struct domain *domain, const char *path, struct match_list *list,
               struct settings *options)
{
    if (!domain->is_shared || (list->count == list->own_count && !changes_results(options)) ||
        shared_has_one_user(domain, path))
        return true;

    struct workspace *const work = os_map(sizeof *work);
    const uid_t user = os_user();
    size_t length = 0;
    size_t kept = list->own_count;
    bool is_whole = true;

    if (work != NULL)
        length = read_voucher(voucher_path(path, 0, work->path), 0, work->voucher);
    if (work != NULL && user != 0)
        length += read_voucher(voucher_path(path, user, work->path), user, work->voucher + length);
    for (size_t i = 0; i < ARRAY_LENGTH(vouched_options); i++) {
        const char *const record = vouched_options[i].record;

        if (has_option(options, i) &&
            (work == NULL || memmem(work->voucher, length, record, strlen(record)) == NULL))
            options->value[vouched_options[i].key] = 0;
    }
    for (size_t i = list->own_count; i < list->count; i++) {
        if (is_vouched_for(work, length, &list->matches[i]))
            list->matches[kept++] = list->matches[i];
        else
            is_whole &= is_also_own(list, &list->matches[i]);
    }
    list->count = kept;
    os_unmap(work, sizeof *work);
    return is_whole;
}

void trust_remove_vouchers(const char *path)
{
    char buffer[PATH_MAX];
    struct text text = TEXT_OF_SIZE(PATH_MAX);

    voucher_prefix(path, buffer);
    text_add_bytes(&text, path, (size_t)(strrchr(path, '/') + 1 - path));

    const char *const start = buffer + text.length;
    struct listing names = os_list(text.data);

    for (const char *name; (name = os_next_name(&names)) != NULL;) {
        const char *const user =
            strncmp(name, start, strlen(start)) == 0 ? name + strlen(start) : "";

        if (user[0] != '\0' && user[strspn(user, DIGITS)] == '\0')
            os_syscall(SYS_unlinkat, names.fd, (long)name, 0);
    }
}
