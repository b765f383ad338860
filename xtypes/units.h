/* Sizes, times and counts as people write them. Letter case and inner spaces do not matter. */
#ifndef XTYPES_UNITS_H
#define XTYPES_UNITS_H

#include "xtypes/error.h"

/* A size that is either absolute or a share of some whole. */
struct amount {
	uint64_t value; /* bytes, or parts of AMOUNT_WHOLE */
	bool share;
};

#define AMOUNT_WHOLE UINT64_C(1000000)

/* "4096", "64M", "1.5 GiB", "10gb": powers of 1024, at most INT64_MAX. */
int parse_size(const char *text, uint64_t *bytes, struct error *error);
/* A size, or "5%". */
int parse_amount(const char *text, struct amount *amount, struct error *error);
/* "500ms", "30s", "5m", "1h", "2d"; a bare number is seconds. */
int parse_time(const char *text, uint64_t *nanoseconds, struct error *error);
/* A whole number from least to most. */
int parse_count(const char *text, uint64_t least, uint64_t most, uint64_t *count,
		struct error *error);
/* "on", "yes", "true", "1" and their opposites. */
int parse_switch(const char *text, bool *on, struct error *error);

uint64_t amount_of(struct amount amount, uint64_t whole);

/* Returned by value, so that `format_size(n).text` can be an argument of printf. */
struct unit_text {
	char text[32];
};

/* Rounded, for people: "1.5G". */
struct unit_text format_size(uint64_t bytes);
/* These read back as the same value: "1536M", "12.5%", "90s". */
struct unit_text format_amount(struct amount amount);
struct unit_text format_time(uint64_t nanoseconds);

#endif
