#include "xtypes/xindex.h"

#include <string.h>

enum {
	FIRST_BUCKETS = 256
};

/* Whoever the table hands a node to sees its entry as it was when it was added. */
static struct xindex_entry *entry_of(struct cds_lfht_node *node)
{
	if (!node)
		return NULL;
	unseen_acquire(node);
	return container_of(node, struct xindex_entry, node);
}

static int has_key(struct cds_lfht_node *node, const void *argument)
{
	const struct xindex_key *const own = &entry_of(node)->key, *const key = argument;

	return own->number == key->number && own->length == key->length &&
	       (!key->length || !memcmp(own->text, key->text, key->length));
}

static int has_epoch(struct cds_lfht_node *node, const void *epoch)
{
	return entry_of(node)->epoch == *(const uint64_t *)epoch;
}

static struct xindex_entry *look_up(const struct xindex *index, uint64_t hash,
				    cds_lfht_match_fct match, const void *argument)
{
	struct cds_lfht_iter iterator;

	cds_lfht_lookup(index->table, hash, match, argument, &iterator);
	return entry_of(cds_lfht_iter_get_node(&iterator));
}

void xindex_init(struct xindex *index, const struct xindex_hooks *hooks)
{
	*index = (struct xindex){
		.table = cds_lfht_new_flavor(FIRST_BUCKETS, FIRST_BUCKETS, 0,
					     CDS_LFHT_AUTO_RESIZE | CDS_LFHT_ACCOUNTING,
					     &urcu_memb_flavor, NULL),
		.hooks = hooks,
	};
	xassert(index->table);
}

void xindex_destroy(struct xindex *index)
{
	xrcu_barrier();
	const int status = cds_lfht_destroy(index->table, NULL);

	xassert(!status);
}

struct xindex_entry *xindex_peek(const struct xindex *index, const struct xindex_key *key)
{
	return look_up(index, key->hash, has_key, key);
}

struct xindex_entry *xindex_resolve(const struct xindex *index, struct xindex_handle handle)
{
	return look_up(index, handle.hash, has_epoch, &handle.epoch);
}

/* An entry whose count has reached zero is dead, and never comes back. */
static bool try_reference(struct xindex_entry *entry)
{
	uint32_t count = atomic_load(&entry->references);

	while (count && !atomic_compare_exchange_weak(&entry->references, &count, count + 1))
		;
	return count;
}

static struct xindex_entry *insert(struct xindex *index, const struct xindex_key *key,
				   void *argument)
{
	struct xindex_entry *const entry = index->hooks->create(key, argument);

	cds_lfht_node_init(&entry->node);
	entry->key = (struct xindex_key){ key->hash, key->number, entry->key.text, key->length };
	entry->epoch = atomic_fetch_add(&index->epochs, 1) + 1;
	entry->hooks = index->hooks;
	atomic_init(&entry->references, 1);
	unseen_release(&entry->node);
	if (cds_lfht_add_unique(index->table, key->hash, has_key, key, &entry->node) ==
	    &entry->node)
		return entry;
	index->hooks->destroy(entry);
	return NULL;
}

static void destroy_after_grace(struct rcu_head *grace)
{
	struct xindex_entry *const entry = container_of(grace, struct xindex_entry, grace);

	xrcu_callback_begin(grace);
	entry->hooks->destroy(entry);
	xrcu_callback_end();
}

/*
 * Several threads may try this on one dead entry. Only the one that succeeds knows that the entry
 * is unlinked, and so that a grace period which starts now outlasts every reader of it.
 */
static void remove_dead(struct xindex *index, struct xindex_entry *entry)
{
	if (!cds_lfht_del(index->table, &entry->node))
		xrcu_defer(&entry->grace, destroy_after_grace);
}

struct xindex_entry *xindex_get(struct xindex *index, const struct xindex_key *key, void *argument)
{
	for (;;) {
		struct xindex_entry *entry = xindex_peek(index, key);

		if (entry ? try_reference(entry) : (entry = insert(index, key, argument)) != NULL)
			return entry;
		/* Rather than wait for the thread that is removing it. */
		if (entry)
			remove_dead(index, entry);
	}
}

bool xindex_put(struct xindex *index, struct xindex_entry *entry)
{
	const uint32_t before = atomic_fetch_sub(&entry->references, 1);

	xassert(before);
	if (before > 1)
		return false;
	remove_dead(index, entry);
	return true;
}

void xindex_walk(const struct xindex *index, void (*visit)(struct xindex_entry *, void *),
		 void *argument)
{
	struct cds_lfht_iter iterator;
	struct xindex_entry *entry;

	for (cds_lfht_first(index->table, &iterator);
	     (entry = entry_of(cds_lfht_iter_get_node(&iterator)));
	     cds_lfht_next(index->table, &iterator))
		visit(entry, argument);
}
