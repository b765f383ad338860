/*
 * The model of one object of a volume: what it held at first, and the changes since. A change that
 * failed, or that power was lost over, is in doubt: each sector may have it or not.
 */
#ifndef TESTS_SIMULATOR_HISTORY_H
#define TESTS_SIMULATOR_HISTORY_H

#include "peers/client/layout.h"

#define BLOCK_BYTES LAYOUT_OBJECT_LEAST

/* The bytes, which outlive the history, are indexed by offset in the object. */
struct change {
	const char *bytes;
	uint32_t first, end;
	uint64_t step; /* at which it was answered */
	bool in_doubt, durable;
};

/* It must be reset, or copied to, before it is checked. */
struct history {
	const char *start;
	char *own_start; /* if it is not borrowed */
	struct change *changes;
	size_t count;
};

void history_add(struct history *history, struct change change);
/* Makes it start again, from a copy of these bytes. */
void history_reset(struct history *history, const char *bytes);
/* The copy is good until the original is reset. */
void history_copy(struct history *to, const struct history *from);
void history_destroy(struct history *history);

/* A flush that began at this step has succeeded. */
void history_flush(struct history *history, uint64_t step);
void history_lose_power(struct history *history);

/* The offset of the first piece that the object cannot hold, or `end`. `bytes` are from `first`. */
uint32_t history_check(const struct history *history, uint32_t first, uint32_t end,
		       const char *bytes);

#endif
