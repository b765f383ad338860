/*
 * The `auto` policy, after S3-FIFO (Yang et al., SOSP 2023). New buckets go on probation in a small
 * queue, which a scan passes through without disturbing the rest. Those that are used again, there
 * or soon after leaving it, enter the main queue, where each use buys another lap.
 *
 * A hit only raises a count in the bucket's own descriptor.
 */
#include "cached/eviction/evictor.h"

enum {
	SMALL,
	MAIN,
	QUEUES
};
enum {
	SMALL_PERCENT = 10,
	USES_TO_STAY = 2,
	USES_MOST = 3
};

static unsigned queue_count(const struct eviction_choice *choice)
{
	(void)choice;
	return QUEUES;
}

static unsigned admit(struct evictor *evictor, uint64_t key)
{
	return ghosts_recall(&evictor->ghosts, key) ? MAIN : SMALL;
}

static void touch(struct evictor *evictor, uint32_t page)
{
	struct descriptor *const descriptor = pool_descriptor(evictor->pool, page);

	if (descriptor->uses < USES_MOST)
		descriptor->uses++;
}

static uint32_t victim(struct evictor *evictor)
{
	for (;;) {
		const bool from_small = (uint64_t)evictor->queues[SMALL].count * 100 >=
					(uint64_t)evictor->count * SMALL_PERCENT;
		const uint32_t page = evictor->queues[from_small ? SMALL : MAIN].first;
		struct descriptor *const descriptor = pool_descriptor(evictor->pool, page);

		if (descriptor->uses < (from_small ? USES_TO_STAY : 1))
			return page;
		descriptor->uses = from_small ? 0 : (descriptor->uses - 1U) & USES_MOST;
		evictor_move(evictor, page, MAIN);
	}
}

static void evicted(struct evictor *evictor, uint32_t page, uint64_t key)
{
	if (pool_descriptor(evictor->pool, page)->queue == SMALL)
		ghosts_remember(&evictor->ghosts, evictor->pool, key,
				evictor->count - evictor->count / SMALL_PERCENT);
}

const struct eviction_policy eviction_s3fifo = { queue_count, admit, touch, victim, evicted };
