/*
 * A reference-counted index over liburcu's lock-free hash table. Any thread may use it, inside an
 * RCU read-side section (memb flavour). An entry stays indexed while it has references, and its
 * memory stays readable until every section that could have seen it has ended.
 */
#ifndef XTYPES_XINDEX_H
#define XTYPES_XINDEX_H

#include <stdatomic.h>

#include "xtypes/base.h"
#include "xtypes/xrcu.h"

/* After the flavour. */
#include <urcu/rculfhash.h>

/* An integer, a string, or both. The caller hashes it, since it often has the hash already. */
struct xindex_key {
	uint64_t hash;
	uint64_t number;
	const char *text;
	size_t length;
};

struct xindex_entry {
	struct cds_lfht_node node;
	struct xindex_key key; /* its text belongs to the entry */
	uint64_t epoch;	       /* no two entries of an index ever have the same */
	_Atomic uint32_t references;
	const struct xindex_hooks *hooks;
	struct rcu_head grace;
};

struct xindex_hooks {
	/* Makes an entry, and points key.text at its own copy. It may lose a race and go unused. */
	struct xindex_entry *(*create)(const struct xindex_key *key, void *argument);
	/* Frees it, on any thread. */
	void (*destroy)(struct xindex_entry *entry);
};

/* Names an entry without keeping it alive. All zeros names none. */
struct xindex_handle {
	uint64_t hash, epoch;
};

struct xindex {
	struct cds_lfht *table;
	const struct xindex_hooks *hooks;
	_Atomic uint64_t epochs;
};

/* These two are called outside a read-side section. The index must be empty at the end. */
void xindex_init(struct xindex *index, const struct xindex_hooks *hooks);
void xindex_destroy(struct xindex *index);

/* Takes a reference, making the entry if there is none. */
struct xindex_entry *xindex_get(struct xindex *index, const struct xindex_key *key, void *argument);
/* Returns whether that was the last reference, and the entry has left the index. */
bool xindex_put(struct xindex *index, struct xindex_entry *entry);

/* These take no reference: the entry is good until the read-side section ends. */
struct xindex_entry *xindex_peek(const struct xindex *index, const struct xindex_key *key);
/* NULL if the handle is stale, even when its key has been indexed again. */
struct xindex_entry *xindex_resolve(const struct xindex *index, struct xindex_handle handle);
/* Sees every entry that is indexed throughout the walk. `visit` may get and put. */
void xindex_walk(const struct xindex *index, void (*visit)(struct xindex_entry *, void *),
		 void *argument);

static inline struct xindex_handle xindex_handle_of(const struct xindex_entry *entry)
{
	return (struct xindex_handle){ entry->key.hash, entry->epoch };
}

#endif
