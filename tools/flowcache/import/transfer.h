/* Writes what is not zero of a source to an empty volume, past the cache. */
#ifndef TOOLS_FLOWCACHE_IMPORT_TRANSFER_H
#define TOOLS_FLOWCACHE_IMPORT_TRANSFER_H

#include "tools/flowcache/import/source.h"
#include "tools/flowcache/session.h"

/*
 * For the session's `data_depth` and `data_bytes`. A write past the cache waits for a sync of the
 * store, which all that are out share.
 */
#define TRANSFER_DEPTH 256
#define TRANSFER_BYTES (4 * MIB)

/*
 * Shows its progress, and stops if interrupted. No write is out when it returns, unless the
 * instance has gone: then the session has been closed.
 */
int transfer_run(struct session *session, struct disk *disk, struct source *source,
		 struct error *error);

#endif
