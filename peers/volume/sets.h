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
void names_destroy(struct names *names);

/* Of objects, or any other numbers. */
struct indexes {
	uint64_t *items;
	size_t count;
};

void indexes_add(struct indexes *indexes, uint64_t index);
/* Also drops repeats. */
void indexes_sort(struct indexes *indexes);
/* They must be sorted. */
bool indexes_have(const struct indexes *indexes, uint64_t index);
void indexes_destroy(struct indexes *indexes);

/* Returns the array, with room for one more than `count`. It must only ever grow this way. */
void *room_for_one_more(void *items, size_t count, size_t size);

#endif
