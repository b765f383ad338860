#include "tests/simulator/history.h"

#include <stdlib.h>
#include <string.h>

#include "cached/pool_format.h"
#include "peers/volume/sets.h"

void history_add(struct history *history, struct change change)
{
	history->changes = room_for_one_more(history->changes, history->count, sizeof(change));
	history->changes[history->count++] = change;
}

void history_destroy(struct history *history)
{
	free(history->own_start);
	free(history->changes);
	history->start = history->own_start = NULL;
	history->changes = NULL;
	history->count = 0;
}

void history_reset(struct history *history, const char *bytes)
{
	static char zeros[BLOCK_BYTES];

	history_destroy(history);
	if (!all_zeros(bytes, BLOCK_BYTES))
		history->own_start = memcpy(xrealloc(NULL, BLOCK_BYTES, 1), bytes, BLOCK_BYTES);
	history->start = history->own_start ? history->own_start : zeros;
}

void history_copy(struct history *to, const struct history *from)
{
	history_destroy(to);
	to->start = from->start;
	for (size_t i = 0; i < from->count; i++)
		history_add(to, from->changes[i]);
}

void history_flush(struct history *history, uint64_t step)
{
	for (size_t i = 0; i < history->count; i++)
		history->changes[i].durable |= history->changes[i].step < step;
}

void history_lose_power(struct history *history)
{
	for (size_t i = 0; i < history->count; i++)
		history->changes[i].in_doubt |= !history->changes[i].durable;
}

/* How many bytes from `first` on, in one sector, one change or the start accounts for; or 0. */
static uint32_t explain(const struct history *history, uint32_t first, uint32_t end,
			const char *bytes)
{
	for (size_t i = history->count; i-- > 0;) {
		const struct change *const change = &history->changes[i];

		if (change->end <= first || change->first >= end)
			continue;
		if (change->first > first) {
			end = change->first;
			continue;
		}
		end = (uint32_t)min_u64(end, change->end);
		if (!memcmp(change->bytes + first, bytes, end - first))
			return end - first;
		if (!change->in_doubt)
			return 0;
	}
	return memcmp(history->start + first, bytes, end - first) ? 0 : end - first;
}

uint32_t history_check(const struct history *history, uint32_t first, uint32_t end,
		       const char *bytes)
{
	for (uint32_t at = first, length; at < end; at += length) {
		const uint64_t stop = min_u64(round_down(at, SECTOR_BYTES) + SECTOR_BYTES, end);

		if (!(length = explain(history, at, (uint32_t)stop, bytes + (at - first))))
			return at;
	}
	return end;
}
