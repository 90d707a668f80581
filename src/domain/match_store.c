#include "domain/match_store.h"

#include "os/system.h"
#include "os/text.h"

/* The creator's file and its inline rules are remembered for good. */
enum {
    FIRST_SOURCES = 2,
};

static bool starts_source(const struct rules *rules, size_t index)
{
    return index == 0 ||
           rules->matches[index].origin.source != rules->matches[index - 1].origin.source;
}

static uint64_t hash_source(const struct rules *rules, size_t first)
{
    uint64_t hash = 0;

    for (size_t i = first; i < rules->match_count && (i == first || !starts_source(rules, i));
         i++) {
        const struct match_rule *const match = &rules->matches[i];

        for (size_t j = 0; j < match->condition_count; j++)
            hash = text_hash(hash + match->conditions[j].kind, match->conditions[j].text);
        hash = text_hash(hash, match->class_name);
    }
    return hash;
}

static bool knows_source(const struct match_store *store, uint64_t hash)
{
    for (size_t i = 0; i < min_u64(store->source_count, REMEMBERED_SOURCES); i++) {
        if (store->sources[i] == hash)
            return true;
    }
    return false;
}

static void remember_source(struct match_store *store, uint64_t hash)
{
    const size_t count = store->source_count;

    if (knows_source(store, hash))
        return;
    store->sources[count < FIRST_SOURCES
                       ? count
                       : FIRST_SOURCES +
                             (count - FIRST_SOURCES) % (REMEMBERED_SOURCES - FIRST_SOURCES)] = hash;
    store->source_count++;
}

bool match_store_has_room(const struct rules *rules)
{
    size_t conditions = 0;
    size_t text = 1;

    for (size_t i = 0; i < rules->match_count; i++) {
        const struct match_rule *const match = &rules->matches[i];

        conditions += match->condition_count;
        text += strlen(match->class_name) + 2 +
                (starts_source(rules, i) ? strlen(match->origin.source) : 0);
        for (size_t j = 0; j < match->condition_count; j++)
            text += strlen(match->conditions[j].text) + strlen(match->conditions[j].resolved) + 2;
    }
    return conditions <= MAX_STORED_CONDITIONS && text <= sizeof((struct match_store *)NULL)->text;
}

static uint32_t store_text(struct match_store *store, uint32_t *length, const char *text)
{
    const uint32_t offset = *length;

    *length = (uint32_t)(stpcpy(store->text + offset, text) + 1 - store->text);
    return offset;
}

void match_store_write(struct match_store *store, const struct rules *rules,
                       const struct class_map *map)
{
    uint32_t conditions = 0;
    uint32_t length = 1;
    uint32_t source = 0;

    /* A writer that dies half way leaves no lines, rather than a mixture. */
    store->match_count = 0;
    atomic_signal_fence(memory_order_seq_cst);
    for (size_t i = 0; i < rules->match_count; i++) {
        const struct match_rule *const match = &rules->matches[i];

        if (starts_source(rules, i)) {
            source = store_text(store, &length, match->origin.source);
            remember_source(store, hash_source(rules, i));
        }
        store->matches[i] = (struct stored_match){
            .source = source,
            .line = match->origin.line,
            .class_name = store_text(store, &length, match->class_name),
            .class_id = map->ids[match->class_id],
            .condition_count = (uint16_t)match->condition_count,
            .is_foreign = match->is_foreign,
        };
        for (size_t j = 0; j < match->condition_count; j++) {
            const struct condition *const condition = &match->conditions[j];
            const uint32_t text = store_text(store, &length, condition->text);

            store->conditions[conditions++] =
                (struct stored_condition){condition->least, condition->most, condition->kind, text,
                                          store_text(store, &length, condition->resolved)};
        }
    }
    store->author = rules->job;
    store->condition_count = conditions;
    store->text_length = length;
    atomic_signal_fence(memory_order_seq_cst);
    store->match_count = (uint32_t)rules->match_count;
}

bool match_store_is_sound(const struct match_store *store)
{
    return store->match_count <= MAX_MATCHES && store->condition_count <= MAX_STORED_CONDITIONS &&
           store->text_length <= sizeof store->text;
}

/* A private copy of a store's contents. The counts are read once, and bound everything after. */
struct unpacker {
    size_t match_count;
    size_t condition_count;
    size_t text_length;
    struct condition *conditions;
    char *text;
    bool is_own;
};

static const char *text_at(const struct unpacker *unpacker, uint32_t offset)
{
    return unpacker->text + min_u64(offset, unpacker->text_length);
}

static void unpack(const struct match_store *store, const struct unpacker *unpacker,
                   struct match_list *list)
{
    size_t used = 0;

    memcpy(unpacker->text, store->text, unpacker->text_length);
    for (size_t i = 0; i < unpacker->match_count; i++) {
        const struct stored_match stored = store->matches[i];
        struct match_rule *const match = &list->matches[list->count++];

        *match = (struct match_rule){
            .conditions = unpacker->conditions + used,
            .condition_count = min_u64(stored.condition_count, unpacker->condition_count - used),
            .class_name = text_at(unpacker, stored.class_name),
            .class_id =
                stored.class_id != CLASS_ROOT ? checked_class(stored.class_id) : CLASS_DEFAULT,
            .is_foreign = stored.is_foreign || !unpacker->is_own,
            .origin = {text_at(unpacker, stored.source), stored.line},
        };
        for (size_t j = 0; j < match->condition_count; j++) {
            const struct stored_condition condition = store->conditions[used++];

            match->conditions[j] = (struct condition){
                .kind = (enum condition_kind)(condition.kind % CONDITION_KINDS),
                .text = text_at(unpacker, condition.text),
                .resolved = text_at(unpacker, condition.resolved),
                .least = condition.least,
                .most = condition.most,
            };
            match->is_per_call |= match->conditions[j].kind >= IF_OP;
        }
    }
}

struct match_list *match_list_new(const struct rules *own, const struct class_map *map,
                                  const struct match_store *store, bool has_been_reloaded)
{
    struct unpacker unpacker = {0};
    bool is_superseded = false;

    if (store != NULL)
        unpacker = (struct unpacker){
            .match_count = min_u64(store->match_count, MAX_MATCHES),
            .condition_count = min_u64(store->condition_count, MAX_STORED_CONDITIONS),
            .text_length = min_u64(store->text_length, sizeof store->text),
            .is_own = own->job != 0 && store->author == own->job,
        };

    const size_t most = own->match_count + unpacker.match_count;
    const size_t size = sizeof(struct match_list) + most * sizeof(struct match_rule) +
                        unpacker.condition_count * sizeof(struct condition) + unpacker.text_length +
                        1;
    struct match_list *const list = os_map(size);

    if (list == NULL)
        return NULL;
    list->size = size;
    for (size_t i = 0; i < own->match_count; i++) {
        if (starts_source(own, i))
            is_superseded =
                store != NULL && has_been_reloaded && knows_source(store, hash_source(own, i));
        /* What replaced a member's own lines is still its own. */
        unpacker.is_own |= is_superseded && !own->matches[i].is_foreign;
        if (is_superseded)
            continue;
        list->matches[list->count] = own->matches[i];
        list->matches[list->count++].class_id = map->ids[own->matches[i].class_id];
    }
    list->own_count = list->count;
    unpacker.conditions = (struct condition *)&list->matches[most];
    unpacker.text = (char *)(unpacker.conditions + unpacker.condition_count);
    if (store != NULL)
        unpack(store, &unpacker, list);
    return list;
}

bool match_conditions_are_equal(const struct match_rule *a, const struct match_rule *b)
{
    for (size_t i = 0; i < a->condition_count && i < b->condition_count; i++) {
        const struct condition *const x = &a->conditions[i];
        const struct condition *const y = &b->conditions[i];

        if (x->kind != y->kind || x->least != y->least || x->most != y->most ||
            strcmp(x->text, y->text) != 0 || strcmp(x->resolved, y->resolved) != 0)
            return false;
    }
    return a->condition_count == b->condition_count;
}

bool match_lists_are_equal(const struct match_list *a, const struct match_list *b)
{
    for (size_t i = 0; i < a->count && i < b->count; i++) {
        const struct match_rule *const x = &a->matches[i];
        const struct match_rule *const y = &b->matches[i];

        if (x->class_id != y->class_id || x->is_foreign != y->is_foreign ||
            x->origin.line != y->origin.line || !match_conditions_are_equal(x, y))
            return false;
    }
    return a->count == b->count;
}
