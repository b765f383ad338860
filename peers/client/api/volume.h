/* An open volume, as the files of the volume API share it. */
#ifndef PEERS_CLIENT_API_VOLUME_H
#define PEERS_CLIENT_API_VOLUME_H

#include "peers/client/api/task.h"

struct flowcache_volume {
	struct handle handle;
	struct disk disk;
};

static inline struct flowcache_volume *volume_of(struct handle *handle)
{
	return container_of(handle, struct flowcache_volume, handle);
}

#endif
