/* The name by which ps and pkill know one of the command's helper processes. */
#ifndef RWSCHED_OS_TITLE_H
#define RWSCHED_OS_TITLE_H

/* This overwrites the process's arguments. */
void title_set(const char *name);

#endif
