/* The host's load, as `rwsched top` shows it. */
#ifndef RWSCHED_CLI_HOST_VIEW_H
#define RWSCHED_CLI_HOST_VIEW_H

#include "inspect/host_load.h"
#include "os/text.h"

enum {
    HOST_VIEW_SIZE = 64 * 1024,
};

/* Lines that are fit for a terminal. */
void host_view_text(struct text *text, const struct host_load *load);
void host_view_json(struct text *text, const struct host_load *load);

#endif
