/* From the bytes of a rules file to a scheduler that follows them. */
#include "fuzz/fuzz.h"

#include "domain/apply.h"
#include "domain/disks.h"
#include "os/log.h"
#include "rules/load.h"
#include "rules/parse.h"

static void apply(const struct rules *rules)
{
    struct domain domain;
    struct class_map classes;
    struct rules_error error;

    for (size_t i = 0; i < rules->match_count; i++) {
        assert(rules->matches[i].class_id < rules->class_count);
        try_match(&rules->matches[i]);
    }
    if (!domain_create_private(&domain))
        abort();
    if (apply_rules(&domain, rules, APPLY_CREATE, &classes, &error))
        disks_device_for(&domain, 1);
    assert(catalog_is_sound(domain.region));
    domain_close(&domain);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct rules *const rules = rules_new();
    struct rules_error error = {""};
    char *const text = encoding_decode((const char *)data, size, "input", &error);

    log_set_level(LOG_QUIET);
    if (text != NULL && rules_parse(rules, text, "input", &error) && rules_finish(rules, &error))
        apply(rules);
    else
        check_refusal(&error);
    free(text);
    rules_free(rules);
    return 0;
}
