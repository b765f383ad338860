#include "xtypes/xarena.h"

#include <stdlib.h>

void xarena_init(struct xarena *arena, void *base, size_t bytes)
{
	const size_t pages = bytes / XARENA_PAGE;

	*arena = (struct xarena){
		.base = base,
		.pages = pages,
		.free_pages = pages,
		.taken = xzalloc(div_round_up(pages, 64) * sizeof(uint64_t)),
		.lengths = xzalloc(pages * sizeof(uint32_t)),
	};
}

void xarena_destroy(struct xarena *arena)
{
	free(arena->taken);
	free(arena->lengths);
}

/* The first page in [page, end) that is taken, or that is free; `end` if there is none. */
static size_t seek(const struct xarena *arena, size_t page, size_t end, bool taken)
{
	for (; page < end; page = round_down(page, 64) + 64) {
		const uint64_t word = taken ? arena->taken[page / 64] : ~arena->taken[page / 64];

		if (word >> (page % 64))
			return min_u64(page + lowest_bit(word >> (page % 64)), end);
	}
	return end;
}

static void flip(struct xarena *arena, size_t page, size_t end)
{
	for (; page < end; page = round_down(page, 64) + 64)
		arena->taken[page / 64] ^=
			bit_range(page % 64, min_u64(end - round_down(page, 64), 64));
}

void *xarena_take(struct xarena *arena, size_t least, size_t *bytes)
{
	const size_t wanted = div_round_up(*bytes, XARENA_PAGE);
	size_t best = 0, best_length = 0;

	xassert(least && least <= *bytes);
	for (size_t page = 0; page < arena->pages && best_length < wanted;) {
		const size_t first = seek(arena, page, arena->pages, false);

		page = seek(arena, first, min_u64(first + wanted, arena->pages), true);
		if (page - first > best_length) {
			best = first;
			best_length = page - first;
		}
	}
	if (best_length * XARENA_PAGE < least)
		return NULL;
	flip(arena, best, best + best_length);
	arena->lengths[best] = (uint32_t)best_length;
	arena->free_pages -= best_length;
	*bytes = min_u64(*bytes, best_length * XARENA_PAGE);
	return arena->base + best * XARENA_PAGE;
}

bool xarena_owns(const struct xarena *arena, const void *buffer)
{
	const uintptr_t offset = (uintptr_t)buffer - (uintptr_t)arena->base;

	return offset % XARENA_PAGE == 0 && offset / XARENA_PAGE < arena->pages &&
	       arena->lengths[offset / XARENA_PAGE];
}

void xarena_give(struct xarena *arena, void *buffer)
{
	xassert(xarena_owns(arena, buffer));
	const size_t page = (size_t)((char *)buffer - arena->base) / XARENA_PAGE;

	flip(arena, page, page + arena->lengths[page]);
	arena->free_pages += arena->lengths[page];
	arena->lengths[page] = 0;
}
