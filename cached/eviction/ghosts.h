/*
 * Remembers, roughly, the keys that were evicted last: six bytes each, charged to the budget.
 * Zero it to start.
 */
#ifndef CACHED_EVICTION_GHOSTS_H
#define CACHED_EVICTION_GHOSTS_H

#include "cached/pool.h"

struct ghosts {
	struct ghost_set *sets;
	uint32_t set_count;
	uint32_t era, era_progress; /* time, in keys remembered */
};

/* The key is to be recalled until about `span` more have been remembered. */
void ghosts_remember(struct ghosts *ghosts, struct pool *pool, uint64_t key, uint32_t span);
/* Forgets it too. */
bool ghosts_recall(struct ghosts *ghosts, uint64_t key);
void ghosts_destroy(struct ghosts *ghosts, struct pool *pool);

#endif
