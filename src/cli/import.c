#include "cli/cli.h"
#include "cli/formats.h"
#include "os/system.h"

static int import_main(int argc, char **argv)
{
    const char *const file = cli_only_operands(argc, argv, 1, 1, "a FILE")[0];
    static char yaml[MAX_RULES_FILE + 1];
    const long length = os_read_file(file, yaml, sizeof yaml);
    struct rules *const rules = cli_new_rules();
    struct rules_error error;
    if (length < 0)
        return cli_fail("cannot read %s: %s", file, strerror((int)-length));
    if ((uint64_t)length > MAX_RULES_FILE)
        return cli_fail("%s is over 1 MiB; check that it is an io_properties.yaml", file);
    if (!seastar_read(rules, yaml, (size_t)length, file, &error))
        return cli_fail("%s", error.message);
    for (size_t i = 0; i < rules->device_count; i++)
        cli_print_statement("device ", rules->devices[i].where, &device_keys,
                            &rules->devices[i].settings);
    return EXIT_SUCCESS;
}

const struct subcommand import_command = {
    .name = "import",
    .summary = "print a Seastar io_properties.yaml as device lines",
    .help = "usage: rwsched import FILE\n\n"
            "Example:\n"
            "  rwsched import io_properties.yaml >>db.rules\n",
    .run = import_main,
};
