/*
 * The server's end of a connection over a Unix socket. The kernel can say whether that is still
 * open, to any process and after ours has long been closed.
 */
#ifndef PEERS_STORE_NBD_FAR_END_H
#define PEERS_STORE_NBD_FAR_END_H

#include "xtypes/base.h"

/* All zeros if it is not known. */
struct far_end {
	uint64_t network; /* the namespace in which it can be looked up */
	uint32_t inode;
	uint32_t cookie[2]; /* unlike the inode, never used again */
};

/* Not known for TCP, or where the kernel lacks CONFIG_UNIX_DIAG. */
struct far_end far_end_of(int socket);

/* False if it is open or the kernel does not say. Only for one of this network namespace. */
bool far_end_closed(const struct far_end *end);

#endif
