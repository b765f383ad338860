#include "xtypes/xcache.h"

#include <stdlib.h>

void xcache_init(struct xcache *cache)
{
	*cache = (struct xcache){ 0 };
	CDS_INIT_LIST_HEAD(&cache->evictable);
	CDS_INIT_LIST_HEAD(&cache->pinned);
}

static struct xcache_entry **chain_of(const struct xcache *cache, uint64_t hash)
{
	return &cache->chains[hash & (cache->chain_count - 1)];
}

static void link_entry(struct xcache *cache, struct xcache_entry *entry)
{
	entry->chain = *chain_of(cache, entry->hash);
	*chain_of(cache, entry->hash) = entry;
}

static void rehash(struct xcache *cache, uint32_t chain_count)
{
	struct xcache_entry **const old = cache->chains;
	const uint32_t old_count = cache->chain_count;

	cache->chains = chain_count ? xzalloc(chain_count * sizeof(struct xcache_entry *)) : NULL;
	cache->chain_count = chain_count;
	for (uint32_t i = 0; i < old_count && chain_count; i++) {
		for (struct xcache_entry *entry = old[i], *next; entry; entry = next) {
			next = entry->chain;
			link_entry(cache, entry);
		}
	}
	free(old);
}

void xcache_insert(struct xcache *cache, struct xcache_entry *entry, uint64_t hash)
{
	if (cache->count++ == cache->chain_count)
		rehash(cache, cache->chain_count ? 2 * cache->chain_count : 2);
	entry->hash = hash;
	entry->evictable = false;
	link_entry(cache, entry);
	cds_list_add_tail(&entry->order, &cache->pinned);
}

void xcache_remove(struct xcache *cache, struct xcache_entry *entry)
{
	struct xcache_entry **link = chain_of(cache, entry->hash);

	while (*link != entry)
		link = &(*link)->chain;
	*link = entry->chain;
	cds_list_del(&entry->order);
	if (--cache->count <= cache->chain_count / 4)
		rehash(cache, cache->count ? cache->chain_count / 2 : 0);
}

void xcache_set_evictable(struct xcache *cache, struct xcache_entry *entry, bool evictable)
{
	entry->evictable = evictable;
	cds_list_del(&entry->order);
	cds_list_add_tail(&entry->order, evictable ? &cache->evictable : &cache->pinned);
}

struct xcache_entry *xcache_coldest(const struct xcache *cache, const struct xcache_entry *after)
{
	struct cds_list_head *const next = after ? after->order.next : cache->evictable.next;

	return next == &cache->evictable ? NULL : cds_list_entry(next, struct xcache_entry, order);
}

struct xcache_entry *xcache_any(const struct xcache *cache)
{
	struct xcache_entry *const coldest = xcache_coldest(cache, NULL);

	xassert(cache->count);
	return coldest ? coldest : cds_list_entry(cache->pinned.next, struct xcache_entry, order);
}

void xcache_walk(struct xcache *cache, void (*visit)(struct xcache_entry *, void *), void *argument)
{
	struct xcache_entry *entry, *next;

	/* The pinned first, so that one that is pinned during its visit is not seen twice. */
	cds_list_for_each_entry_safe(entry, next, &cache->pinned, order)
		visit(entry, argument);
	cds_list_for_each_entry_safe(entry, next, &cache->evictable, order)
		visit(entry, argument);
}
