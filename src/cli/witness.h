/* Telling a signal that was sent to `run` alone, which it must pass on, from one that the command
 * has had too. Nothing in the signal says which. So two idle processes listen: one in our process
 * group, which `kill %1` and timeout(1) reach, and one outside it, which only a signal to a whole
 * cgroup reaches. */
#ifndef RWSCHED_CLI_WITNESS_H
#define RWSCHED_CLI_WITNESS_H

#include <signal.h>
#include <stdbool.h>
#include <stdint.h>

enum witness_place {
    IN_OUR_GROUP,
    IN_ITS_OWN_GROUP,
    WITNESS_PLACES,
};

struct sighting {
    uint64_t at;
    pid_t sender;
    int number;
    enum witness_place place;
};

struct witnesses {
    pid_t pids[WITNESS_PLACES];
    int reports; /* a pipe of sightings */
    struct sighting latest[WITNESS_PLACES][_NSIG];
};

/* With signals blocked. If a witness cannot be started, it sees nothing. */
void witnesses_start(struct witnesses *witnesses);

/* Whether the sender has signalled more than us, and so the command. Waits a moment to be sure. */
bool witnesses_saw(struct witnesses *witnesses, const siginfo_t *info, pid_t command);

void witnesses_end(struct witnesses *witnesses);

#endif
