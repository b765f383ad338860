#include "xtypes/spelling.h"

#include <ctype.h>
#include <string.h>

enum {
	LONGEST_WORD = 48
};

static int folded(char letter)
{
	return letter == '_' ? '-' : tolower((unsigned char)letter);
}

bool same_word(const char *a, const char *b)
{
	while (*a && folded(*a) == folded(*b))
		a++, b++;
	return !*a && !*b;
}

/* Insertions, deletions, replacements and swaps of neighbours each count once. */
static unsigned edit_distance(const char *a, const char *b)
{
	const size_t rows = strnlen(a, LONGEST_WORD), columns = strnlen(b, LONGEST_WORD);
	uint64_t cost[LONGEST_WORD + 1][LONGEST_WORD + 1] = { 0 };

	for (size_t i = 0; i <= rows; i++) {
		for (size_t j = 0; j <= columns; j++) {
			if (!i || !j) {
				cost[i][j] = i + j;
				continue;
			}
			cost[i][j] = min_u64(min_u64(cost[i - 1][j], cost[i][j - 1]) + 1,
					     cost[i - 1][j - 1] +
						     (folded(a[i - 1]) != folded(b[j - 1])));
			if (i > 1 && j > 1 && folded(a[i - 1]) == folded(b[j - 2]) &&
			    folded(a[i - 2]) == folded(b[j - 1]))
				cost[i][j] = min_u64(cost[i][j], cost[i - 2][j - 2] + 1);
		}
	}
	return (unsigned)cost[rows][columns];
}

void spelling_offer(struct spelling *spelling, const char *candidate)
{
	const unsigned distance = edit_distance(spelling->typed, candidate);

	if (!spelling->nearest || distance < spelling->distance) {
		spelling->nearest = candidate;
		spelling->distance = distance;
	}
}

int spelling_refuse(const struct spelling *spelling, const char *kind, struct error *error)
{
	return error_set(error, -EINVAL, "unknown %s '%.80s'; did you mean '%s'?", kind,
			 spelling->typed, spelling->nearest);
}
