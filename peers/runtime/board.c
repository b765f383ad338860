#include "peers/runtime/board.h"

#include <string.h>

void board_text_set(struct board_text *to, const char *text)
{
	const size_t length = strnlen(text, sizeof(to->bytes) - 1);

	for (size_t i = 0; i <= length; i++)
		atomic_store_explicit(&to->bytes[i], (char)(i < length ? text[i] : 0),
				      memory_order_relaxed);
}

/* It may be cut in the middle of a character, or mixed with the next text. */
void board_text_get(const struct board_text *from, char text[BOARD_TEXT_BYTES])
{
	for (size_t i = 0; i < BOARD_TEXT_BYTES; i++)
		text[i] = atomic_load_explicit(&from->bytes[i], memory_order_relaxed);
	text[BOARD_TEXT_BYTES - 1] = '\0';
}

void board_post_outage(const struct xseg *segment, uint64_t store, const char *cause)
{
	struct board_outage *const outage = &board_of(segment)->outages[store % BOARD_OUTAGES];

	board_text_set(&outage->cause, cause);
	atomic_store(&outage->store, store);
}

bool board_find_outage(const struct xseg *segment, uint64_t store, char cause[BOARD_TEXT_BYTES])
{
	const struct board_outage *const outage =
		&board_of(segment)->outages[store % BOARD_OUTAGES];

	board_text_get(&outage->cause, cause);
	return atomic_load(&outage->store) == store && cause[0];
}
