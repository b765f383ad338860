/*
 * The best heir takes buckets until it is full, and then the next best does. Each bucket passes in
 * one store to its tag, after the heir has a record that covers the object's size, so a kill leaves
 * every bucket with one payer or the other, and the drop that is sent again goes on from there.
 */
#include "cached/handover.h"

#include "cached/flush.h"
#include "cached/room.h"

static bool may_inherit(const struct flow_object *heir, const struct flow_object *payer,
			const struct request *drop)
{
	return !heir->dropped && flow_part_may_inherit(heir->part) &&
	       !flush_covers(drop, heir->part->minor) && room_is_spare(heir, payer);
}

static bool is_better(const struct flow_object *one, const struct flow_object *other,
		      const struct flow_object *payer)
{
	const struct minor_flow *const mine = one->part->minor, *const theirs = other->part->minor;
	const struct major_flow *const leaving = payer->part->minor->major;

	/* The payer's other classes are likely to follow it. */
	if ((mine->major == leaving) != (theirs->major == leaving))
		return mine->major != leaving;
	/* One that pays for some of the object needs no further record. */
	if (!one->used != !other->used)
		return one->used;
	/* Spread over the heirs, an image does not all move again with the next drop. */
	return mine->account.usage.used < theirs->account.usage.used;
}

static struct flow_object *choose_heir(const struct flow_object *payer, const struct request *drop)
{
	struct flow_object *candidate, *best = NULL;

	for_each_flow_object(candidate, payer->object) {
		if (may_inherit(candidate, payer, drop) &&
		    (!best || is_better(candidate, best, payer)))
			best = candidate;
	}
	return best && flow_object_enrol(best) ? best : NULL;
}

void handover(struct flow_object *payer, const struct request *drop)
{
	struct object *const object = payer->object;
	struct flow_object *heir = NULL;

	/* The length that scratch data gave an object is forgotten only with its last bucket. */
	if (payer->dirty && flow_part_is_scratch(payer->part))
		return;
	for_each_bucket(number, object, 0, OBJECT_BUCKETS) {
		if (payer->used == payer->dirty)
			return;
		const uint32_t page = bucket_find(object, number);
		const struct tag tag = pool_tag(object->shard->pool, page);

		if (tag.owner != payer->record || state_is_dirty(tag.state))
			continue;
		while (!heir || !room_inherit(heir, page)) {
			heir = choose_heir(payer, drop);
			if (!heir)
				return;
		}
	}
}
