/* Answers LIST for a directory store, from any thread. */
#ifndef PEERS_STORE_DIRECTORY_LISTING_H
#define PEERS_STORE_DIRECTORY_LISTING_H

#include "xseg/server.h"

/* What has been read ahead for the listings that are under way. */
struct listings;

struct listings *listings_create(void);
void listings_destroy(struct listings *listings);

/* Blocks. Puts a page in the job's buffer, and returns the bytes of names or a negative errno. */
int64_t listings_page(struct listings *listings, int root, const struct xseg_job *job);

#endif
