/*
 * Sharers: idle flow objects that pay for nothing, kept because their original object has buckets
 * that others pay for and that they may inherit. And the count of what each flow shares and lends.
 * All of it is one shard's, and none of it is in the pool, so a restart forgets the sharers.
 */
#ifndef CACHED_SHARERS_H
#define CACHED_SHARERS_H

#include "cached/object.h"

/* The sharers of all shards, with the flows that they keep active, take this part of the budget. */
#define SHARERS_BUDGET_DIVISOR 16

/* Makes a sharer of an idle flow object that is in no list, or returns false if that is useless. */
bool sharer_keep(struct flow_object *flow_object);
/* It is a sharer no longer, and is in no list. */
void sharer_leave(struct flow_object *flow_object);
/* The next that must go for the shard's sharers to fit their part of the budget, or NULL. */
struct flow_object *sharers_surplus(struct shard *shard);
/* Each has the next flow_objects_reap() think again about these sharers. */
void sharers_release_object(struct object *object);
void sharers_release_part(struct flow_part *part);

/* Call when the object's buckets, their payers or its flow objects have changed. */
static inline void sharing_note_change(struct object *object)
{
	if (object_is_shared(object) && cds_list_empty(&object->recount_link))
		cds_list_add_tail(&object->recount_link, &object->shard->recount);
}

/* Before a flow object is freed. */
void sharing_note_death(struct flow_object *flow_object);
/* Brings the flows' counts up to date, if it is time. Returns when to call it again, or NEVER. */
uint64_t sharing_recount(struct shard *shard);

#endif
