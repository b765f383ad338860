#include "xtypes/units.h"

#include <ctype.h>
#include <inttypes.h>
#include <string.h>
#include <strings.h>

__extension__ typedef unsigned __int128 wide;

struct unit {
	const char *name;
	uint64_t factor;
};

/* Each table ends with a null name. Formatting takes the first unit that divides the value. */
#define SIZE_UNIT(letter, shift)                                                                   \
	{ letter, UINT64_C(1) << (shift) }, { letter "B", UINT64_C(1) << (shift) },                \
	{                                                                                          \
		letter "iB", UINT64_C(1) << (shift)                                                \
	}
static const struct unit size_units[] = {
	SIZE_UNIT("E", 60), SIZE_UNIT("P", 50), SIZE_UNIT("T", 40),
	SIZE_UNIT("G", 30), SIZE_UNIT("M", 20), SIZE_UNIT("K", 10),
	{ "", 1 },	    { "B", 1 },		{ NULL, 0 },
};
static const struct unit time_units[] = {
	{ "d", 86400 * SECOND },
	{ "h", 3600 * SECOND },
	{ "m", 60 * SECOND },
	{ "min", 60 * SECOND },
	{ "s", SECOND },
	{ "sec", SECOND },
	{ "", SECOND },
	{ "ms", MILLISECOND },
	{ "us", MICROSECOND },
	{ "ns", 1 },
	{ NULL, 0 },
};
static const struct unit share_units[] = { { "%", AMOUNT_WHOLE / 100 }, { NULL, 0 } };
static const struct unit no_units[] = { { "", 1 }, { NULL, 0 } };

static const char *skip_blanks(const char *text)
{
	return text + strspn(text, " \t");
}

static const struct unit *find_unit(const char *text, const struct unit *units)
{
	const size_t length = strcspn(text, " \t");

	if (*skip_blanks(text + length))
		return NULL;
	for (; units->name; units++)
		if (strlen(units->name) == length && !strncasecmp(text, units->name, length))
			return units;
	return NULL;
}

/* Decimal arithmetic, so that "0.1s" is exact and the locale plays no part. */
static int parse_scaled(const char *text, const struct unit *units, uint64_t *value)
{
	wide whole = 0, fraction = 0, scale = 1;
	unsigned digits = 0;

	for (text = skip_blanks(text); isdigit((unsigned char)*text); text++, digits++)
		if (whole <= INT64_MAX)
			whole = whole * 10 + (unsigned)(*text - '0');
	if (*text == '.' && units != no_units) {
		for (text++; isdigit((unsigned char)*text); text++, digits++) {
			if (scale < SECOND * SECOND) {
				fraction = fraction * 10 + (unsigned)(*text - '0');
				scale *= 10;
			}
		}
	}
	const struct unit *unit = find_unit(skip_blanks(text), units);

	if (!digits || !unit)
		return -EINVAL;
	const wide total = whole * unit->factor + fraction * unit->factor / scale;

	if (total > INT64_MAX)
		return -ERANGE;
	/* "1.5" and "1.024" bytes are more likely a forgotten unit than a byte and a bit. */
	if (unit->factor == 1 && scale > 1)
		return -EINVAL;
	*value = (uint64_t)total;
	return 0;
}

static int explain(int status, const char *text, const char *wanted, struct error *error)
{
	if (status == -ERANGE)
		return error_set(error, status, "'%.80s' is too large", text);
	return status ? error_set(error, status, "'%.80s' is not %s", text, wanted) : 0;
}

int parse_size(const char *text, uint64_t *bytes, struct error *error)
{
	return explain(parse_scaled(text, size_units, bytes), text,
		       "a size, such as 4096, 64M or 1.5GiB", error);
}

int parse_amount(const char *text, struct amount *amount, struct error *error)
{
	struct amount parsed = { .share = strchr(text, '%') != NULL };
	const int status =
		parse_scaled(text, parsed.share ? share_units : size_units, &parsed.value);

	if (status)
		return explain(status, text, "a size or a share, such as 64M, 1.5GiB or 5%", error);
	if (parsed.share && parsed.value > AMOUNT_WHOLE)
		return error_set(error, -ERANGE, "'%.80s' is more than 100%%", text);
	*amount = parsed;
	return 0;
}

int parse_time(const char *text, uint64_t *nanoseconds, struct error *error)
{
	return explain(parse_scaled(text, time_units, nanoseconds), text,
		       "a time, such as 500ms, 30s or 1h", error);
}

int parse_count(const char *text, uint64_t least, uint64_t most, uint64_t *count,
		struct error *error)
{
	uint64_t value;

	if (parse_scaled(text, no_units, &value) || value < least || value > most)
		return error_set(error, -EINVAL,
				 "'%.80s' is not a whole number from %" PRIu64 " to %" PRIu64, text,
				 least, most);
	*count = value;
	return 0;
}

int parse_switch(const char *text, bool *on, struct error *error)
{
	static const struct unit words[] = {
		{ "on", 1 }, { "yes", 1 },   { "true", 1 }, { "1", 1 },	 { "off", 0 },
		{ "no", 0 }, { "false", 0 }, { "0", 0 },    { NULL, 0 },
	};
	const struct unit *word = find_unit(skip_blanks(text), words);

	if (!word)
		return explain(-EINVAL, text, "'on' or 'off'", error);
	*on = word->factor;
	return 0;
}

uint64_t amount_of(struct amount amount, uint64_t whole)
{
	if (!amount.share)
		return amount.value;
	return whole / AMOUNT_WHOLE * amount.value +
	       whole % AMOUNT_WHOLE * amount.value / AMOUNT_WHOLE;
}

static struct unit_text format_exact(uint64_t value, const struct unit *units)
{
	struct unit_text out;

	while (value % units->factor)
		units++;
	format_into(out.text, sizeof(out.text), "%" PRIu64 "%s", value / units->factor,
		    value ? units->name : "");
	return out;
}

struct unit_text format_size(uint64_t bytes)
{
	const struct unit *unit = size_units;
	struct unit_text out;

	while (unit->factor > max_u64(bytes, 1))
		unit++;
	format_into(out.text, sizeof(out.text), "%.*f%s", bytes % unit->factor ? 1 : 0,
		    (double)bytes / (double)unit->factor, unit->name);
	return out;
}

struct unit_text format_amount(struct amount amount)
{
	struct unit_text out;

	if (!amount.share)
		return format_exact(amount.value, size_units);
	format_into(out.text, sizeof(out.text), "%g%%",
		    (double)amount.value * 100 / (double)AMOUNT_WHOLE);
	return out;
}

struct unit_text format_time(uint64_t nanoseconds)
{
	return format_exact(nanoseconds, time_units);
}
