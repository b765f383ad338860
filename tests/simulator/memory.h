/* The memory that a world lends the pool, and images of it. */
#ifndef TESTS_SIMULATOR_MEMORY_H
#define TESTS_SIMULATOR_MEMORY_H

#include "cached/pool.h"

struct world;

/* All zeros until it is first taken. */
struct image {
	uint64_t bytes[POOL_PART_COUNT];
	char *contents[POOL_PART_COUNT];
	uint64_t kept[POOL_PART_COUNT]; /* the bytes of `contents`. The rest are zeros. */
};

void memory_create(struct world *world);
void memory_destroy(struct world *world);
/* From outside the engine, so it is never refused. What is given back cannot be touched. */
void memory_resize(struct world *world, enum pool_part part, uint64_t bytes);
/* The part that has this address, or POOL_PART_COUNT. */
enum pool_part memory_part_at(const struct world *world, const void *address);

void image_take(struct image *image, const struct world *world);
/* What is added is zeros. */
void image_resize(struct image *image, enum pool_part part, uint64_t bytes);
/* For changing the page at this offset. */
char *image_page(struct image *image, enum pool_part part, uint64_t offset);
void image_restore(const struct image *image, struct world *world);
void image_destroy(struct image *image);

#endif
