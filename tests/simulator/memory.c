#include "tests/simulator/memory.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "tests/simulator/world.h"

#define ADDRESS_SPACE (64 * MIB)

/* The last world's, emptied. Faulting in new pages would take much of a seed's time. */
static void *spare[POOL_PART_COUNT];

/* Most of a small cache's extent has never been touched, and is cheap only to read. */
static uint64_t before_zeros(const char *memory, uint64_t bytes)
{
	while (bytes && all_zeros(memory + bytes - BUCKET_BYTES, BUCKET_BYTES))
		bytes -= BUCKET_BYTES;
	return bytes;
}

static void clear(char *memory, uint64_t bytes)
{
	memset(memory, 0, before_zeros(memory, bytes));
}

void memory_resize(struct world *world, enum pool_part part, uint64_t bytes)
{
	char *const base = world->memory.base[part];
	const uint64_t before = world->memory.bytes[part];

	if (bytes < before) {
		clear(base + bytes, before - bytes);
		require(!mprotect(base + bytes, before - bytes, PROT_NONE));
	} else if (bytes > before) {
		require(!mprotect(base + before, bytes - before, PROT_READ | PROT_WRITE));
	}
	world->memory.bytes[part] = bytes;
}

static int resize(void *context, enum pool_part part, uint64_t bytes)
{
	struct world *const world = context;

	if (bytes > world->memory.bytes[part] &&
	    (world->memory_refused || (part == POOL_BUCKETS && bytes > world->memory_most)))
		return -ENOSPC;
	kills_pass(world, MOMENT_RESIZE);
	memory_resize(world, part, bytes);
	kills_pass(world, MOMENT_RESIZE);
	return 0;
}

void memory_create(struct world *world)
{
	world->memory_most = ADDRESS_SPACE;
	world->memory.resize = resize;
	world->memory.context = world;
	for (enum pool_part part = 0; part < POOL_PART_COUNT; part++) {
		world->memory.most[part] = ADDRESS_SPACE;
		world->memory.base[part] = spare[part] ? spare[part]
						       : mmap(NULL, ADDRESS_SPACE, PROT_NONE,
							      MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
		require(world->memory.base[part] != MAP_FAILED);
		spare[part] = NULL;
	}
}

void memory_destroy(struct world *world)
{
	for (enum pool_part part = 0; part < POOL_PART_COUNT; part++) {
		memory_resize(world, part, 0);
		require(!spare[part] || !munmap(spare[part], ADDRESS_SPACE));
		spare[part] = world->memory.base[part];
	}
}

enum pool_part memory_part_at(const struct world *world, const void *address)
{
	enum pool_part part = 0;

	while (part < POOL_PART_COUNT &&
	       (uintptr_t)address - (uintptr_t)world->memory.base[part] >= ADDRESS_SPACE)
		part++;
	return part;
}

void image_take(struct image *image, const struct world *world)
{
	for (enum pool_part part = 0; part < POOL_PART_COUNT; part++) {
		free(image->contents[part]);
		image->bytes[part] = world->memory.bytes[part];
		image->kept[part] = before_zeros(world->memory.base[part], image->bytes[part]);
		image->contents[part] = memcpy(xrealloc(NULL, image->kept[part], 1),
					       world->memory.base[part], image->kept[part]);
	}
}

void image_resize(struct image *image, enum pool_part part, uint64_t bytes)
{
	image->bytes[part] = bytes;
	image->kept[part] = min_u64(image->kept[part], bytes);
}

char *image_page(struct image *image, enum pool_part part, uint64_t offset)
{
	const uint64_t kept = image->kept[part], end = offset + BUCKET_BYTES;

	if (end > kept) {
		image->contents[part] = xrealloc(image->contents[part], end, 1);
		memset(image->contents[part] + kept, 0, end - kept);
		image->kept[part] = end;
	}
	return image->contents[part] + offset;
}

void image_restore(const struct image *image, struct world *world)
{
	for (enum pool_part part = 0; part < POOL_PART_COUNT; part++) {
		char *const base = world->memory.base[part];

		memory_resize(world, part, image->bytes[part]);
		memcpy(base, image->contents[part], image->kept[part]);
		clear(base + image->kept[part], image->bytes[part] - image->kept[part]);
	}
}

void image_destroy(struct image *image)
{
	for (enum pool_part part = 0; part < POOL_PART_COUNT; part++)
		free(image->contents[part]);
	*image = (struct image){ 0 };
}
