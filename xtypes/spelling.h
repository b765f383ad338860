/* Matching the words that people type against the words that we know. */
#ifndef XTYPES_SPELLING_H
#define XTYPES_SPELLING_H

#include "xtypes/error.h"

/* Equal but for letter case, and for '-' against '_'. */
bool same_word(const char *a, const char *b);

/* Start with { .typed = word }, offer every candidate, then read `nearest`. */
struct spelling {
	const char *typed;
	const char *nearest; /* NULL until a candidate has been offered */
	unsigned distance;   /* edits between the two */
};

void spelling_offer(struct spelling *spelling, const char *candidate);
/* Fails with "unknown KIND 'typed'; did you mean 'nearest'?". */
int spelling_refuse(const struct spelling *spelling, const char *kind, struct error *error);

#endif
