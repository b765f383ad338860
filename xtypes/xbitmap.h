/*
 * A pool of numbers from 0 up, which always gives the lowest that is free, so that whatever they
 * stand for stays packed and its far end can be given back. Zero it to start. One thread at a time.
 */
#ifndef XTYPES_XBITMAP_H
#define XTYPES_XBITMAP_H

#include "xtypes/base.h"

struct xbitmap {
	uint64_t *taken; /* a bit for each number */
	uint64_t *full;	 /* a bit for each word of `taken` */
	size_t groups;	 /* words of `full` */
	size_t first;	 /* no word of `full` before this has a free number */
	uint32_t count;	 /* of numbers taken */
	uint32_t end;	 /* one more than the highest that is taken */
};

void xbitmap_destroy(struct xbitmap *pool);

uint32_t xbitmap_lowest_free(struct xbitmap *pool);
/* The number must be free, and taken, respectively. */
void xbitmap_take(struct xbitmap *pool, uint32_t number);
void xbitmap_give(struct xbitmap *pool, uint32_t number);

static inline bool xbitmap_taken(const struct xbitmap *pool, uint32_t number)
{
	return number < pool->end && (pool->taken[number / 64] & bit_at(number));
}

#endif
