#include "cli/cli.h"
#include "domain/membership.h"

#include <errno.h>
#include <unistd.h>

static int remove_main(int argc, char **argv)
{
    const char *const name = cli_only_operands(argc, argv, 1, 1, "a DOMAIN")[0];
    struct address address;
    struct rules_error why;

    if (!shared_address(name, NULL, &address, &why))
        return cli_fail("%s", why.message);
    /* A name can only mean one of ours, however damaged. A path could be anybody's data. */
    if (name[0] == '/' && access(name, F_OK) == 0 && !shared_is_region(name))
        return cli_fail("%s is not a domain, so it stays; use rm if you mean it", name);
    const int error = (int)-membership_remove_domain(address.path);

    if (error == 0)
        return EXIT_SUCCESS;
    if (error == ENOENT)
        return cli_fail("domain '%s': it does not exist; 'rwsched list' shows those that do", name);
    return cli_fail("domain '%s': cannot remove it: %s", name, strerror(error));
}

const struct subcommand remove_command = {
    .name = "remove",
    .summary = "remove a domain",
    .help = "usage: rwsched remove DOMAIN\n\n"
            "Its running members go on sharing it. The next program to name it makes a new one.\n\n"
            "Example:\n"
            "  rwsched remove host\n",
    .run = remove_main,
};
