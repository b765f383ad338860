#include "xtypes/xsparse.h"

#include <stdlib.h>
#include <string.h>

enum {
	ALLOCATOR_OVERHEAD = 16,
	FEWEST_VALUES = 4
};

static size_t heap_bytes(size_t count, size_t size)
{
	return count ? count * size + ALLOCATOR_OVERHEAD : 0;
}

static void *resize(struct xsparse *array, void *memory, uint32_t *room, uint32_t new_room,
		    size_t size)
{
	array->bytes += heap_bytes(new_room, size) - heap_bytes(*room, size);
	*room = new_room;
	if (new_room)
		return xrealloc(memory, new_room, size);
	free(memory);
	return NULL;
}

static void resize_groups(struct xsparse *array, uint32_t room)
{
	array->groups = resize(array, array->groups, &array->room, room, sizeof(*array->groups));
}

static void resize_values(struct xsparse *array, struct xsparse_group *group, uint32_t room)
{
	group->values = resize(array, group->values, &group->room, room, sizeof(*group->values));
}

static struct xsparse_group *add_group(struct xsparse *array, uint32_t number)
{
	const uint32_t at = xsparse_position(array, number);

	if (array->count == array->room)
		resize_groups(array, array->room ? 2 * array->room : 1);
	memmove(array->groups + at + 1, array->groups + at,
		(array->count++ - at) * sizeof(*array->groups));
	array->groups[at] = (struct xsparse_group){ .number = number };
	resize_values(array, &array->groups[at], FEWEST_VALUES);
	return &array->groups[at];
}

void xsparse_set(struct xsparse *array, uint32_t key, uint32_t value)
{
	struct xsparse_group *group = xsparse_group(array, key / XSPARSE_GROUP);

	if (!group)
		group = add_group(array, key / XSPARSE_GROUP);
	const unsigned rank = xsparse_rank(group, key), count = count_bits(group->present);

	if (!(group->present & bit_at(key))) {
		if (count == group->room)
			resize_values(array, group, 2 * count);
		memmove(group->values + rank + 1, group->values + rank,
			(count - rank) * sizeof(*group->values));
		group->present |= bit_at(key);
	}
	group->values[rank] = value;
}

static void remove_group(struct xsparse *array, struct xsparse_group *group)
{
	resize_values(array, group, 0);
	memmove(group, group + 1,
		(size_t)(array->groups + --array->count - group) * sizeof(*group));
	if (array->count <= array->room / 4)
		resize_groups(array, array->count ? array->room / 2 : 0);
}

void xsparse_remove(struct xsparse *array, uint32_t key)
{
	struct xsparse_group *const group = xsparse_group(array, key / XSPARSE_GROUP);

	xassert(group && (group->present & bit_at(key)));
	const unsigned rank = xsparse_rank(group, key), left = count_bits(group->present) - 1;

	memmove(group->values + rank, group->values + rank + 1,
		(left - rank) * sizeof(*group->values));
	group->present &= ~bit_at(key);
	if (!left)
		remove_group(array, group);
	else if (left <= group->room / 4 && group->room > FEWEST_VALUES)
		resize_values(array, group, group->room / 2);
}

uint32_t xsparse_next(const struct xsparse *array, uint32_t key)
{
	for (uint32_t at = xsparse_position(array, key / XSPARSE_GROUP); at < array->count; at++) {
		const struct xsparse_group *const group = &array->groups[at];
		const uint64_t from = group->number == key / XSPARSE_GROUP
					      ? group->present & ~(bit_at(key) - 1)
					      : group->present;

		if (from)
			return group->number * XSPARSE_GROUP + lowest_bit(from);
	}
	return XSPARSE_NONE;
}

void xsparse_clear(struct xsparse *array)
{
	for (uint32_t at = 0; at < array->count; at++)
		free(array->groups[at].values);
	free(array->groups);
	*array = (struct xsparse){ 0 };
}
