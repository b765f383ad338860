/* Who gives way when something has run out. */
#ifndef CACHED_VICTIM_H
#define CACHED_VICTIM_H

#include "cached/bucket.h"

/* From best to worst. */
enum room {
	ROOM_MADE,
	ROOM_SOON,		     /* without any store's help */
	ROOM_AFTER_OWN_WRITEBACK,    /* of the same resource, which has been started */
	ROOM_AFTER_OTHERS_WRITEBACK, /* which has been started */
	ROOM_NONE,
};

enum spoil {
	SPOIL_BUCKET,
	SPOIL_OBJECT
};

/*
 * Each evicts one bucket, or all the buckets of one flow object, or sets going whatever would allow
 * that. `needy` is the flow that needs the room, or NULL. `space` may be ANY_SPACE.
 */
enum room victim_in_minor(struct shard *shard, struct minor_flow *minor, enum spoil spoil,
			  const struct flow_part *needy);
enum room victim_in_major(struct shard *shard, struct major_flow *major, unsigned space,
			  enum spoil spoil, const struct flow_part *needy);
enum room victim_in_cache(struct shard *shard, unsigned space, enum spoil spoil,
			  const struct flow_part *needy);

/* These start write-back, in every shard. */
enum room victim_hurry_minor(struct shard *shard, struct minor_flow *minor,
			     const struct flow_part *needy);
enum room victim_hurry_major(struct shard *shard, struct major_flow *major,
			     const struct flow_part *needy);

/* How many of `wanted` to ask of another shard: for a few fetches, but not to upset the shares. */
static inline uint32_t victim_portion(const struct minor_flow *minor, uint64_t wanted)
{
	return (uint32_t)min_u64(min_u64(wanted, minor->account.usage.used / 8) + 1,
				 4 * (uint64_t)WINDOW_BUCKETS);
}

/* Tells a shard that something has been asked at its outpost of the flow. */
void victim_mail(struct shard *to, struct minor_flow *minor);
/* Does what other shards have asked for. */
void victim_read_mail(struct shard *shard);

#endif
