/* Making the shards' parts of one flow behave like a single cache. */
#ifndef CACHED_BALANCE_H
#define CACHED_BALANCE_H

#include "cached/flow.h"

/*
 * Call before each eviction from a part. Returns false if another shard has been asked for a
 * better victim than any here.
 */
bool balance_shards(struct flow_part *part);

/*
 * Asks the shard with the most unproven buckets for some, if their share of its clean ones is
 * clearly above `own_share`. Returns whether it did.
 */
bool balance_ask_unproven(const struct shard *shard, struct minor_flow *minor, double own_share);

#endif
