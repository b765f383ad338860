/*
 * One thread's table of entries, with those that may be evicted in order of last use. Empty, it
 * takes no memory of its own, so there can be one for each of many thousands of flows. The caller
 * owns the entries, compares the keys and does the evicting.
 */
#ifndef XTYPES_XCACHE_H
#define XTYPES_XCACHE_H

#include <urcu/list.h>

#include "xtypes/base.h"

struct xcache_entry {
	struct xcache_entry *chain;
	uint64_t hash;
	struct cds_list_head order;
	bool evictable;
};

struct xcache {
	struct xcache_entry **chains;
	uint32_t chain_count, count;
	struct cds_list_head evictable; /* coldest first */
	struct cds_list_head pinned;
};

void xcache_init(struct xcache *cache);

/* An entry starts out pinned. Removing the last one frees the table. */
void xcache_insert(struct xcache *cache, struct xcache_entry *entry, uint64_t hash);
void xcache_remove(struct xcache *cache, struct xcache_entry *entry);
void xcache_set_evictable(struct xcache *cache, struct xcache_entry *entry, bool evictable);

/* The next entry with this hash: the first, if `after` is NULL. */
static inline struct xcache_entry *xcache_find(const struct xcache *cache, uint64_t hash,
					       const struct xcache_entry *after)
{
	if (!cache->count)
		return NULL;
	struct xcache_entry *entry =
		after ? after->chain : cache->chains[hash & (cache->chain_count - 1)];

	while (entry && entry->hash != hash)
		entry = entry->chain;
	return entry;
}

static inline void xcache_touch(struct xcache *cache, struct xcache_entry *entry)
{
	if (entry->evictable && cache->evictable.prev != &entry->order) {
		cds_list_del(&entry->order);
		cds_list_add_tail(&entry->order, &cache->evictable);
	}
}

/* The next warmer evictable entry: the coldest, if `after` is NULL. */
struct xcache_entry *xcache_coldest(const struct xcache *cache, const struct xcache_entry *after);

/* Some entry of a cache that is not empty. */
struct xcache_entry *xcache_any(const struct xcache *cache);

/* Visits every entry. `visit` may pin or remove the one it is given, and no other. */
void xcache_walk(struct xcache *cache, void (*visit)(struct xcache_entry *, void *),
		 void *argument);

#endif
