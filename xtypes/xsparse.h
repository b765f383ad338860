/*
 * A sparse array of 32-bit values, in groups of 64 keys. A lone value costs a few dozen bytes and a
 * dense run under five bytes each. Zero it to start; empty, it holds no memory. One thread.
 */
#ifndef XTYPES_XSPARSE_H
#define XTYPES_XSPARSE_H

#include "xtypes/base.h"

#define XSPARSE_NONE UINT32_MAX
#define XSPARSE_GROUP 64

struct xsparse_group {
	uint64_t present; /* a bit for each key */
	uint32_t *values; /* of those that are present, in order */
	uint32_t number;  /* its first key / XSPARSE_GROUP */
	uint32_t room;
};

struct xsparse {
	struct xsparse_group *groups; /* sorted; none is empty */
	uint32_t count, room;
	size_t bytes; /* taken from the heap, with an estimate of the allocator's overhead */
};

/* The position of the first group whose number is at least this. */
static inline uint32_t xsparse_position(const struct xsparse *array, uint32_t number)
{
	uint32_t low = 0, high = array->count;

	if (number < high && array->groups[number].number == number)
		return number;
	while (low < high) {
		const uint32_t middle = (low + high) / 2;

		if (array->groups[middle].number < number)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* Good until the array next changes. */
static inline struct xsparse_group *xsparse_group(const struct xsparse *array, uint32_t number)
{
	const uint32_t at = xsparse_position(array, number);

	return at < array->count && array->groups[at].number == number ? &array->groups[at] : NULL;
}

static inline unsigned xsparse_rank(const struct xsparse_group *group, uint32_t key)
{
	return group->present == UINT64_MAX ? key % XSPARSE_GROUP
					    : count_bits(group->present & (bit_at(key) - 1));
}

static inline uint32_t xsparse_get(const struct xsparse *array, uint32_t key)
{
	const struct xsparse_group *const group = xsparse_group(array, key / XSPARSE_GROUP);

	return group && (group->present & bit_at(key)) ? group->values[xsparse_rank(group, key)]
						       : XSPARSE_NONE;
}

/* Adds the key or replaces its value. */
void xsparse_set(struct xsparse *array, uint32_t key, uint32_t value);
/* The key must be present. */
void xsparse_remove(struct xsparse *array, uint32_t key);
/* The first key that is present from `key` on, or XSPARSE_NONE. */
uint32_t xsparse_next(const struct xsparse *array, uint32_t key);
void xsparse_clear(struct xsparse *array);

#endif
