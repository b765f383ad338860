/* Lists of buckets, linked through their descriptors. A bucket that is not free is in just one. */
#ifndef CACHED_BUCKET_LIST_H
#define CACHED_BUCKET_LIST_H

#include "cached/pool.h"

struct bucket_list {
	uint32_t first, last, count;
};

#define BUCKET_LIST_EMPTY ((struct bucket_list){ NO_PAGE, NO_PAGE, 0 })

static inline uint32_t bucket_list_next(const struct pool *pool, uint32_t page)
{
	return pool_descriptor(pool, page)->next;
}

/* Makes two buckets neighbours. NO_PAGE stands for the list's end. */
static inline void bucket_list_join(const struct pool *pool, struct bucket_list *list,
				    uint32_t left, uint32_t right)
{
	if (left == NO_PAGE)
		list->first = right;
	else
		pool_descriptor(pool, left)->next = right & NO_PAGE;
	if (right == NO_PAGE)
		list->last = left;
	else
		pool_descriptor(pool, right)->previous = left & NO_PAGE;
}

static inline void bucket_list_append(const struct pool *pool, struct bucket_list *list,
				      uint32_t page)
{
	bucket_list_join(pool, list, list->last, page);
	bucket_list_join(pool, list, page, NO_PAGE);
	list->count++;
}

static inline void bucket_list_remove(const struct pool *pool, struct bucket_list *list,
				      uint32_t page)
{
	const struct descriptor *const descriptor = pool_descriptor(pool, page);

	xassert(list->count);
	bucket_list_join(pool, list, descriptor->previous, descriptor->next);
	list->count--;
}

#endif
