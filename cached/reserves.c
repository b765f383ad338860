#include "cached/reserves.h"

/* Counting takes a walk over the flows, so a count that allows a write is kept for this long. */
#define COUNT_TRUSTED (10 * MILLISECOND)

/* In buckets: the resource's own, or its classes' together if that is more. */
static uint64_t reserve_of(const struct major_flow *major)
{
	const struct minor_flow *minor;
	uint64_t classes = 0;

	for_each_minor(minor, major)
		classes += minor->account.reserve;
	return max_u64(classes, major->account.reserve) / BUCKET_BYTES;
}

static void count_sheltered(struct xindex_entry *entry, void *sum)
{
	const struct major_flow *const major = major_flow_of(entry);

	*(uint64_t *)sum += min_u64(major->account.usage.dirty, reserve_of(major));
}

struct plea {
	const struct flow_part *needy;
	enum room best;
};

static void hurry_borrower(struct xindex_entry *entry, void *argument)
{
	struct major_flow *const major = major_flow_of(entry);
	struct plea *const plea = argument;

	if (major->account.usage.dirty > reserve_of(major))
		plea->best = (enum room)min_u64(
			plea->best, victim_hurry_major(plea->needy->shard, major, plea->needy));
}

enum room reserves_allow_dirty(struct flow_part *part, uint32_t buckets)
{
	struct shard *const shard = part->shard;
	const struct cache *const cache = shard->cache;
	const struct major_flow *const major = part->minor->major;
	const uint64_t reserved = cache->edition->reserved / BUCKET_BYTES;
	struct plea plea = { part, ROOM_NONE };
	uint64_t dirty = buckets;

	if (likely(!reserved) || !buckets ||
	    major->account.usage.dirty + buckets <= reserve_of(major))
		return ROOM_MADE;
	const uint64_t unreserved = excess(pool_capacity(shard->pool), reserved);

	for (unsigned space = 0; space < XSEG_SPACE_COUNT; space++)
		dirty += cache->spaces[space].usage.dirty;
	if (dirty > unreserved + (shard->now < shard->sheltered_until ? shard->sheltered : 0)) {
		shard->sheltered = 0;
		shard->sheltered_until = shard->now + COUNT_TRUSTED;
		xindex_walk(&cache->flows, count_sheltered, &shard->sheltered);
	}
	if (dirty <= unreserved + shard->sheltered)
		return ROOM_MADE;
	xindex_walk(&cache->flows, hurry_borrower, &plea);
	return plea.best;
}
