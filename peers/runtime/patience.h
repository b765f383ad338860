/*
 * How long to poll before sleeping. A wake-up costs far more than a hit, so polling pays while the
 * next event comes soon. Where it does not, because traffic is sparse or because the other side
 * needs this very core to produce it, the time shrinks to nothing.
 */
#ifndef PEERS_RUNTIME_PATIENCE_H
#define PEERS_RUNTIME_PATIENCE_H

#include "xtypes/base.h"

#define PATIENCE_LEAST (4 * MICROSECOND)
#define PATIENCE_MOST (64 * MICROSECOND)

/* The time to poll next, after polling for `patience` in vain and being idle for `idle` in all. */
static inline uint64_t patience_after(uint64_t patience, uint64_t idle)
{
	if (idle > PATIENCE_MOST)
		return patience / 2;
	return min_u64(max_u64(2 * patience, PATIENCE_LEAST), PATIENCE_MOST);
}

#endif
