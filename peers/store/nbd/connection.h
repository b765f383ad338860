/* Making and ending the connection to an NBD export. These block. */
#ifndef PEERS_STORE_NBD_CONNECTION_H
#define PEERS_STORE_NBD_CONNECTION_H

#include <libnbd.h>

#include "peers/store/nbd/fence.h"

struct remote_link {
	struct nbd_handle *handle;
	/* A duplicate of the handle's, which libnbd closes without notice when it fails. */
	int socket;
	uint64_t size;
	uint32_t block, most; /* the alignment of requests, and their greatest length */
	bool can_flush, can_fua, can_zero, can_trim;
	struct fence *fence; /* NULL if we only read */
};

int remote_link_open(struct remote_link *link, const struct store_target *target,
		     struct error *error);
void remote_link_close(struct remote_link *link);

/* libnbd's last error on this thread, without the name of its function. */
const char *remote_link_error(void);

#endif
