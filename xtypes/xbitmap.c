#include "xtypes/xbitmap.h"

#include <stdlib.h>
#include <string.h>

enum {
	GROUP = 64 * 64
};

void xbitmap_destroy(struct xbitmap *pool)
{
	free(pool->taken);
	free(pool->full);
	*pool = (struct xbitmap){ 0 };
}

static uint64_t *extend(uint64_t *words, size_t count, size_t new_count)
{
	words = xrealloc(words, new_count, sizeof(*words));
	memset(words + count, 0, (new_count - count) * sizeof(*words));
	return words;
}

uint32_t xbitmap_lowest_free(struct xbitmap *pool)
{
	while (pool->first < pool->groups && pool->full[pool->first] == UINT64_MAX)
		pool->first++;
	if (pool->first == pool->groups)
		return (uint32_t)(pool->groups * GROUP);
	const size_t word = pool->first * 64 + lowest_bit(~pool->full[pool->first]);

	return (uint32_t)(word * 64 + lowest_bit(~pool->taken[word]));
}

void xbitmap_take(struct xbitmap *pool, uint32_t number)
{
	xassert(number < UINT32_MAX && !xbitmap_taken(pool, number));
	if (number / GROUP >= pool->groups) {
		const size_t groups = max_u64(2 * pool->groups, number / GROUP + 1);

		pool->taken = extend(pool->taken, pool->groups * 64, groups * 64);
		pool->full = extend(pool->full, pool->groups, groups);
		pool->groups = groups;
	}
	if ((pool->taken[number / 64] |= bit_at(number)) == UINT64_MAX)
		pool->full[number / GROUP] |= bit_at(number / 64);
	pool->count++;
	pool->end = (uint32_t)max_u64(pool->end, number + 1);
}

void xbitmap_give(struct xbitmap *pool, uint32_t number)
{
	size_t word = number / 64;

	xassert(xbitmap_taken(pool, number));
	pool->taken[word] &= ~bit_at(number);
	pool->full[number / GROUP] &= ~bit_at(word);
	pool->first = min_u64(pool->first, number / GROUP);
	pool->count--;
	if (number + 1 < pool->end)
		return;
	while (word && !pool->taken[word])
		word--;
	pool->end = pool->count ? (uint32_t)(word * 64 + highest_bit(pool->taken[word]) + 1) : 0;
}
