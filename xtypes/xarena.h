/*
 * A pool of contiguous buffers, carved in whole pages from memory that the caller provides.
 * Low addresses go first, which keeps the buffers in use warm in the processor's cache.
 * One thread.
 */
#ifndef XTYPES_XARENA_H
#define XTYPES_XARENA_H

#include "xtypes/base.h"

#define XARENA_PAGE (4 * KIB)

struct xarena {
	char *base;
	size_t pages, free_pages;
	uint64_t *taken;   /* a bit for each page */
	uint32_t *lengths; /* in pages, at the first page of each buffer */
};

void xarena_init(struct xarena *arena, void *base, size_t bytes);
void xarena_destroy(struct xarena *arena);

/*
 * Takes a buffer of *bytes or, failing that, the longest there is, provided that it holds
 * `least`; *bytes is then lowered to its length. Returns NULL if there is none.
 */
void *xarena_take(struct xarena *arena, size_t least, size_t *bytes);
void xarena_give(struct xarena *arena, void *buffer);

/* Whether this is the start of a buffer that has been taken. */
bool xarena_owns(const struct xarena *arena, const void *buffer);

static inline size_t xarena_free_bytes(const struct xarena *arena)
{
	return arena->free_pages * XARENA_PAGE;
}

#endif
