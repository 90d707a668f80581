#include "os/mounts.h"

#include "os/disk.h"
#include "os/text.h"

#include <string.h>

/* Only what is used of this is ever touched. */
#define TEXT_SIZE (16 * MIB)

enum {
    MAX_MOUNTS = 65536,
    FIXED_FIELDS = 5,
};

#define TABLE_SIZE (MAX_MOUNTS * sizeof(struct mount_entry) + TEXT_SIZE)

char mounts_take_character(const char **text)
{
    const char *const at = *text;

    if (at[0] != '\\' || strspn(at + 1, "01234567") < 3)
        return *(*text)++;
    *text += 4;
    return (char)((at[1] - '0') << 6 | (at[2] - '0') << 3 | (at[3] - '0'));
}

static const char *unescaped(char *field)
{
    char *out = field;

    for (const char *in = field; *in != '\0';)
        *out++ = mounts_take_character(&in);
    *out = '\0';
    return field;
}

/* ID PARENT MAJ:MIN ROOT POINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS */
static bool parse_line(char *line, struct mount_entry *entry)
{
    char *after = strstr(line, " - ");
    char *fields[FIXED_FIELDS];

    if (after == NULL)
        return false;
    after += strlen(" - ");
    for (size_t i = 0; i < FIXED_FIELDS; i++)
        fields[i] = strsep(&line, " ");

    char *const type = strsep(&after, " ");
    char *const source = strsep(&after, " ");

    if (line == NULL || after == NULL)
        return false;
    *entry = (struct mount_entry){
        text_read_number(fields[0]), 0,    unescaped(fields[3]), unescaped(fields[4]), type,
        unescaped(source),           after};
    return disk_parse_number(fields[2], &entry->device);
}

bool mounts_read(struct mount_table *table)
{
    *table = (struct mount_table){.entries = os_map(TABLE_SIZE)};

    char *text = table->entries != NULL ? (char *)(table->entries + MAX_MOUNTS) : NULL;

    if (text == NULL || os_read_system_file("/proc/thread-self/mountinfo", text, TEXT_SIZE) <= 0)
        return false;
    for (char *line; table->count < MAX_MOUNTS && (line = strsep(&text, "\n")) != NULL;)
        table->count += parse_line(line, &table->entries[table->count]);
    return true;
}

void mounts_free(struct mount_table *table)
{
    os_unmap(table->entries, TABLE_SIZE);
}

const struct mount_entry *mounts_find(const struct mount_table *table, int fd)
{
    char path[48];
    const uint64_t id = os_read_field(
        TEXT_JOIN(path, "/proc/thread-self/fdinfo/", figure_of_number((uint64_t)fd).text).data,
        "mnt_id:");

    for (size_t i = id != 0 ? table->count : 0; i-- > 0;) {
        if (table->entries[i].id == id)
            return &table->entries[i];
    }
    return NULL;
}
