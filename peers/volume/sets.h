/* The growing lists that commands work with. Zero one first. */
#ifndef PEERS_VOLUME_SETS_H
#define PEERS_VOLUME_SETS_H

#include "xtypes/base.h"

/* In no order, each allocated. */
struct names {
	char **items;
	size_t count;
};

void names_add(struct names *names, const char *name);
/* Also drops repeats. */
void names_sort(struct names *names);
/* They must be sorted. */
bool names_have(const struct names *names, const char *name);
void names_destroy(struct names *names);

/* Of objects, or any other numbers. */
struct indexes {
	uint64_t *items;
	size_t count;
};

void indexes_add(struct indexes *indexes, uint64_t index);
/* Also drops repeats. */
void indexes_sort(struct indexes *indexes);
/* For these, they must be sorted. */
bool indexes_have(const struct indexes *indexes, uint64_t index);
/* How many are less than `index`. */
size_t indexes_rank(const struct indexes *indexes, uint64_t index);
bool indexes_within(const struct indexes *part, const struct indexes *whole);
/* Adds `more`, and sorts. */
void indexes_join(struct indexes *indexes, const struct indexes *more);
void indexes_destroy(struct indexes *indexes);

/* Returns the array, with room for one more than `count`. It must only ever grow this way. */
void *room_for_one_more(void *items, size_t count, size_t size);

#endif
