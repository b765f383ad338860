/*
 * Choosing the flow that gives way: the one furthest above its weighted share.
 *
 * A flow's level is the memory that it holds beyond its reservation, data and index, over its
 * weight. The highest level gives way. If that flow has only dirty data, its write-back is started
 * and the next is tried, but only while that one is above its own share too; after that, the flow
 * that needs the room recycles its own buckets.
 *
 * Each shard keeps the major flows in a heap. An entry's level is checked when it comes to the top,
 * and the heap is rebuilt after as many uses as it has entries, so the cost of a choice does not
 * grow with the number of flows.
 */
#include "cached/victim.h"

enum {
	FEWEST_USES = 32,
	DEFAULT_WEIGHT = 100
};

struct rank {
	double level;
	struct xindex_handle flow;
};

struct standing {
	uint64_t held, reserve, weight;
};

static uint64_t held_by(const struct usage *usage)
{
	return usage->used * BUCKET_BYTES + usage_index_bytes(usage);
}

static bool in_space(const struct minor_flow *minor, unsigned space)
{
	return space == ANY_SPACE || minor->space == space;
}

/* A reservation is of data, and a flow that has no more than that is safe whatever its index. */
static double level_of(struct standing standing, uint64_t buckets)
{
	if (buckets * BUCKET_BYTES <= standing.reserve)
		return 0;
	return (double)(standing.held - standing.reserve) / (double)max_u64(standing.weight, 1);
}

static double minor_level(const struct minor_flow *minor)
{
	const struct account *const account = &minor->account;
	const uint64_t buckets = account->usage.used;

	return level_of(
		(struct standing){ max_u64(held_by(&account->usage), buckets * BUCKET_BYTES),
				   account->reserve, account->weight },
		buckets);
}

/* What is not set for a resource follows from its minor flows. */
static double major_level(struct major_flow *major, unsigned space, struct standing *standing)
{
	const struct minor_flow *minor;
	uint64_t buckets = 0, weight = 0;

	*standing = (struct standing){ 0 };
	for_each_minor(minor, major) {
		const uint64_t used = minor->account.usage.used;

		if (!in_space(minor, space))
			continue;
		buckets += used;
		standing->held += max_u64(held_by(&minor->account.usage), used * BUCKET_BYTES);
		standing->reserve += min_u64(minor->account.reserve, used * BUCKET_BYTES);
		if (minor->space != XSEG_MAPS)
			weight = max_u64(weight, minor->account.weight);
	}
	standing->reserve = max_u64(standing->reserve, major->account.reserve);
	standing->weight = major->account.weight;
	if (!standing->weight)
		standing->weight = weight ? weight : DEFAULT_WEIGHT;
	return level_of(*standing, buckets);
}

static bool has_clean(const struct minor_flow *minor)
{
	return minor->account.usage.used > minor->account.usage.dirty;
}

static struct minor_flow *highest_minor(struct major_flow *major, unsigned space, bool clean_only)
{
	struct minor_flow *minor, *highest = NULL;
	double highest_level = 0;

	for_each_minor(minor, major) {
		const double level = minor_level(minor);

		if (in_space(minor, space) && level > highest_level &&
		    (!clean_only || has_clean(minor))) {
			highest = minor;
			highest_level = level;
		}
	}
	return highest;
}

static enum room try_next(struct shard *shard, struct minor_flow *minor, enum spoil spoil,
			  const struct flow_part *needy, enum room so_far)
{
	if (!minor || so_far <= ROOM_SOON)
		return so_far;
	return (enum room)min_u64(so_far, victim_in_minor(shard, minor, spoil, needy));
}

enum room victim_in_major(struct shard *shard, struct major_flow *major, unsigned space,
			  enum spoil spoil, const struct flow_part *needy)
{
	const bool own = needy && needy->minor->major == major;
	enum room room =
		try_next(shard, highest_minor(major, space, false), spoil, needy, ROOM_NONE);

	if (own)
		room = try_next(shard, needy->minor, spoil, needy, room);
	/* A class that can wait for its own write-back does not take from a smaller one. */
	if (!own || needy->minor->scratch || needy->terms.full == FULL_FAIL ||
	    !needy->minor->account.usage.dirty)
		room = try_next(shard, highest_minor(major, space, true), spoil, needy, room);
	return room;
}

static void sift_down(struct ranking *ranking, size_t at)
{
	struct rank *const heap = ranking->heap;

	for (size_t child; (child = 2 * at + 1) < ranking->count; at = child) {
		child += child + 1 < ranking->count && heap[child + 1].level > heap[child].level;
		if (heap[child].level <= heap[at].level)
			return;
		const struct rank swapped = heap[at];

		heap[at] = heap[child];
		heap[child] = swapped;
	}
}

struct census {
	struct ranking *ranking;
	unsigned space;
	double unreserved, weights;
};

static void enter_flow(struct xindex_entry *entry, void *argument)
{
	struct census *const census = argument;
	struct ranking *const ranking = census->ranking;
	struct standing standing;
	const double level = major_level(major_flow_of(entry), census->space, &standing);

	if (level <= 0)
		return;
	if (ranking->count == ranking->room) {
		ranking->room = 2 * ranking->room + 8;
		ranking->heap = xrealloc(ranking->heap, ranking->room, sizeof(*ranking->heap));
	}
	ranking->heap[ranking->count++] = (struct rank){ level, xindex_handle_of(entry) };
	census->unreserved += level * (double)standing.weight;
	census->weights += (double)standing.weight;
}

static void rebuild(const struct shard *shard, struct ranking *ranking, unsigned space)
{
	struct census census = { .ranking = ranking, .space = space };

	ranking->count = 0;
	xindex_walk(&shard->cache->flows, enter_flow, &census);
	for (size_t at = ranking->count / 2; at-- > 0;)
		sift_down(ranking, at);
	ranking->uses_left = max_u64(ranking->count, FEWEST_USES);
	ranking->census_unreserved = census.unreserved;
	ranking->census_weights = census.weights;
	ranking->passed_over = false;
}

static void pop(struct ranking *ranking)
{
	ranking->heap[0] = ranking->heap[--ranking->count];
	sift_down(ranking, 0);
}

/* The flow at the top, once the level there is its present one; or NULL. */
static struct major_flow *top_flow(const struct shard *shard, struct ranking *ranking,
				   unsigned space)
{
	while (ranking->count) {
		const struct xindex_handle top = ranking->heap[0].flow;
		struct major_flow *const major =
			major_flow_of(xindex_resolve(&shard->cache->flows, top));
		struct standing standing;

		ranking->heap[0].level = major ? major_level(major, space, &standing) : 0;
		if (ranking->heap[0].level <= 0) {
			pop(ranking);
			continue;
		}
		sift_down(ranking, 0);
		if (ranking->heap[0].flow.epoch == top.epoch)
			return major;
	}
	return NULL;
}

enum room victim_in_cache(struct shard *shard, unsigned space, enum spoil spoil,
			  const struct flow_part *needy)
{
	struct ranking *const ranking = &shard->rankings[space];
	struct major_flow *const own = needy ? needy->minor->major : NULL;
	struct standing standing = { 0 };
	const double own_level = own ? major_level(own, space, &standing) : 0;
	enum room best = ROOM_NONE;
	struct major_flow *major;

	if (!ranking->uses_left || !top_flow(shard, ranking, space))
		rebuild(shard, ranking, space);
	ranking->uses_left--;
	/* A flow that holds nothing yet is not in the census, but has a share too. */
	const double fair_level =
		ranking->census_unreserved /
		(ranking->census_weights + (own_level > 0 ? 0 : (double)standing.weight));

	while ((major = top_flow(shard, ranking, space)) && major != own &&
	       ranking->heap[0].level > own_level &&
	       (!needy || ranking->heap[0].level >= fair_level || !ranking->passed_over)) {
		best = (enum room)min_u64(best, victim_in_major(shard, major, space, spoil, needy));
		if (best <= ROOM_SOON)
			return best;
		pop(ranking);
		ranking->passed_over = true;
	}
	if (own)
		best = (enum room)min_u64(best, victim_in_major(shard, own, space, spoil, needy));
	/* The flows that were passed over may have something to give by the next time. */
	if (best != ROOM_MADE)
		ranking->uses_left = 0;
	return best;
}
