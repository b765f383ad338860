#include "peers/volume/sets.h"

#include <stdlib.h>
#include <string.h>

void *room_for_one_more(void *items, size_t count, size_t size)
{
	/* Also after the count has been lowered: the room only doubles from there. */
	return !count || is_power_of_two(count) ? xrealloc(items, max_u64(2 * count, 1), size)
						: items;
}

void names_add(struct names *names, const char *name)
{
	names->items = room_for_one_more(names->items, names->count, sizeof(*names->items));
	names->items[names->count++] = xstrdup(name);
}

static int by_name(const void *a, const void *b)
{
	return strcmp(*(char *const *)a, *(char *const *)b);
}

void names_sort(struct names *names)
{
	size_t kept = 0;

	if (names->count)
		qsort(names->items, names->count, sizeof(*names->items), by_name);
	for (size_t i = 0; i < names->count; i++) {
		if (kept && !strcmp(names->items[kept - 1], names->items[i]))
			free(names->items[i]);
		else
			names->items[kept++] = names->items[i];
	}
	names->count = kept;
}

bool names_have(const struct names *names, const char *name)
{
	return names->count &&
	       bsearch(&name, names->items, names->count, sizeof(*names->items), by_name);
}

void names_destroy(struct names *names)
{
	for (size_t i = 0; i < names->count; i++)
		free(names->items[i]);
	free(names->items);
	*names = (struct names){ 0 };
}

void indexes_add(struct indexes *indexes, uint64_t index)
{
	indexes->items = room_for_one_more(indexes->items, indexes->count, sizeof(*indexes->items));
	indexes->items[indexes->count++] = index;
}

void indexes_sort(struct indexes *indexes)
{
	size_t kept = 0;

	if (indexes->count)
		qsort(indexes->items, indexes->count, sizeof(*indexes->items), compare_u64);
	for (size_t i = 0; i < indexes->count; i++)
		if (!kept || indexes->items[kept - 1] != indexes->items[i])
			indexes->items[kept++] = indexes->items[i];
	indexes->count = kept;
}

bool indexes_have(const struct indexes *indexes, uint64_t index)
{
	return indexes->count &&
	       bsearch(&index, indexes->items, indexes->count, sizeof(index), compare_u64);
}

size_t indexes_rank(const struct indexes *indexes, uint64_t index)
{
	size_t low = 0, high = indexes->count;

	while (low < high) {
		const size_t middle = (low + high) / 2;

		if (indexes->items[middle] < index)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

bool indexes_within(const struct indexes *part, const struct indexes *whole)
{
	for (size_t i = 0; i < part->count; i++)
		if (!indexes_have(whole, part->items[i]))
			return false;
	return true;
}

void indexes_join(struct indexes *indexes, const struct indexes *more)
{
	for (size_t i = 0; i < more->count; i++)
		indexes_add(indexes, more->items[i]);
	indexes_sort(indexes);
}

void indexes_destroy(struct indexes *indexes)
{
	free(indexes->items);
	*indexes = (struct indexes){ 0 };
}
