/* Trying `rwsched nice` in a directory: a commit's latency alone, beside a flood, and beside the
 * same flood under it. */
#ifndef RWSCHED_CLI_TRIAL_H
#define RWSCHED_CLI_TRIAL_H

/* Both return the exit status. */
int trial_run(const char *directory);

/* The flood, which the trial starts as `rwsched check --flood FILE`. It ends with its parent. */
int trial_flood(const char *path);

#endif
