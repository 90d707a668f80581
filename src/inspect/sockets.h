/* Who is at the other end of a socket on this host. */
#ifndef RWSCHED_INSPECT_SOCKETS_H
#define RWSCHED_INSPECT_SOCKETS_H

#include "core/units.h"

/* The inode of the peer of a Unix or TCP socket, or 0. */
uint64_t sockets_peer(uint64_t inode);

#endif
