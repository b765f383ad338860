/* A set-associative table of fingerprints, each stamped with the era in which it came. */
#include "cached/eviction/ghosts.h"

#include <stdlib.h>

enum {
	WAYS = 8,
	ERA_BITS = 10,
	ERA_MASK = (1 << ERA_BITS) - 1,
	ERAS_PER_SPAN = 32
};

struct ghost_set {
	uint32_t ways[WAYS]; /* fingerprint << ERA_BITS | era; 0 if empty */
};

static uint32_t fingerprint(uint64_t key)
{
	return (uint32_t)key << ERA_BITS | 1U << 31;
}

static struct ghost_set *set_of(const struct ghosts *ghosts, uint64_t key)
{
	return &ghosts->sets[(key >> 32) * ghosts->set_count >> 32];
}

static uint32_t age(const struct ghosts *ghosts, uint32_t way)
{
	return way ? (ghosts->era - way) & ERA_MASK : UINT32_MAX;
}

void ghosts_destroy(struct ghosts *ghosts, struct pool *pool)
{
	pool_charge(pool, -(int64_t)(ghosts->set_count * sizeof(struct ghost_set)));
	free(ghosts->sets);
	*ghosts = (struct ghosts){ 0 };
}

/* Fingerprints cannot be rehashed, so the table is made anew, and only for a large change. */
static void fit(struct ghosts *ghosts, struct pool *pool, uint32_t span)
{
	const uint32_t wanted = (span + span / 2) / WAYS + 1;

	if (wanted <= ghosts->set_count + ghosts->set_count / 2 && wanted >= ghosts->set_count / 8)
		return;
	ghosts_destroy(ghosts, pool);
	ghosts->sets = xzalloc(wanted * sizeof(struct ghost_set));
	ghosts->set_count = wanted;
	pool_charge(pool, (int64_t)(wanted * sizeof(struct ghost_set)));
}

void ghosts_remember(struct ghosts *ghosts, struct pool *pool, uint64_t key, uint32_t span)
{
	fit(ghosts, pool, span);
	uint32_t *const ways = set_of(ghosts, key)->ways;
	unsigned oldest = 0;

	for (unsigned i = 1; i < WAYS; i++)
		if (age(ghosts, ways[i]) > age(ghosts, ways[oldest]))
			oldest = i;
	ways[oldest] = fingerprint(key) | (ghosts->era & ERA_MASK);
	if (++ghosts->era_progress > span / ERAS_PER_SPAN) {
		ghosts->era++;
		ghosts->era_progress = 0;
	}
}

bool ghosts_recall(struct ghosts *ghosts, uint64_t key)
{
	for (unsigned i = 0; ghosts->sets && i < WAYS; i++) {
		uint32_t *const way = &set_of(ghosts, key)->ways[i];

		if ((*way & ~(uint32_t)ERA_MASK) == fingerprint(key)) {
			const bool recent = age(ghosts, *way) <= ERAS_PER_SPAN;

			*way = 0;
			return recent;
		}
	}
	return false;
}
