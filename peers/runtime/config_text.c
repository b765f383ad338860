/* Decodes a configuration file, however an editor or a web page has left it. */
#include "peers/runtime/config.h"

enum {
	DOS_END_OF_FILE = 0x1a,
	NO_BREAK_SPACE = 0xa0,
	HIGH_SURROGATE = 0xd800,
	LOW_SURROGATE = 0xdc00,
	SURROGATES_END = 0xe000,
	BYTE_ORDER_MARK = 0xfeff,
	UNDECODED = 0xfffd,
	FIRST_ASTRAL = 0x10000,
	UNICODE_END = 0x110000,
};

/* 0, which no text holds, if the file ends inside the unit. */
static uint32_t peek_unit(const struct config_text *text)
{
	uint32_t unit = 0;

	if ((size_t)(text->end - text->at) < text->unit)
		return 0;
	for (unsigned i = 0; i < text->unit; i++)
		unit = unit << 8 | text->at[text->big_endian ? i : text->unit - 1 - i];
	return unit;
}

static uint32_t take_unit(struct config_text *text)
{
	const uint32_t unit = peek_unit(text);

	text->at += min_u64(text->unit, (size_t)(text->end - text->at));
	return unit;
}

static bool is_blank(uint32_t code)
{
	return code == '\t' || code == '\v' || code == '\f' || code == NO_BREAK_SPACE ||
	       (code >= 0x2000 && code <= 0x200a) || code == 0x202f || code == 0x205f ||
	       code == 0x3000;
}

/* Marks of byte order and direction, soft hyphens, and spaces without width. */
static bool is_invisible(uint32_t code)
{
	return code == BYTE_ORDER_MARK || code == 0xad || code == 0x200b || code == 0x200e ||
	       code == 0x200f || (code >= 0x202a && code <= 0x202e) || code == 0x2060;
}

/* A file starts with a mark or a Latin-1 character, so its first unit gives the encoding away. */
void config_text_init(struct config_text *text, const char *data, size_t length)
{
	const unsigned char *const bytes = (const unsigned char *)data;

	for (unsigned unit = 4; unit > 1; unit /= 2) {
		for (unsigned big_endian = 0; big_endian < 2; big_endian++) {
			*text = (struct config_text){ bytes, bytes + length, unit, big_endian, 0 };
			const uint32_t first = peek_unit(text);

			if (first == BYTE_ORDER_MARK || (first && first <= UINT8_MAX))
				return;
		}
	}
	text->unit = 1;
}

static bool is_character(uint32_t code)
{
	return code < UNICODE_END && (code < HIGH_SURROGATE || code >= SURROGATES_END);
}

static unsigned utf8_length(uint32_t code)
{
	return 1U + (code >= 0x80) + (code >= 0x800) + (code >= FIRST_ASTRAL);
}

static uint32_t finish_utf8(struct config_text *text, uint32_t lead)
{
	/* The one byte on which the legacy code pages agree. */
	if (lead == NO_BREAK_SPACE)
		return lead;
	if (lead < 0xc0 || lead >= 0xf8)
		return UNDECODED;
	const unsigned length = 2U + (lead >= 0xe0) + (lead >= 0xf0);
	uint32_t code = lead & (0x7fU >> length);

	for (unsigned i = 1; i < length; i++) {
		if ((peek_unit(text) & 0xc0) != 0x80)
			return UNDECODED;
		code = code << 6 | (take_unit(text) & 0x3f);
	}
	return utf8_length(code) == length ? code : UNDECODED;
}

static uint32_t take_character(struct config_text *text)
{
	uint32_t code = take_unit(text);

	if (text->unit == 1 && code >= 0x80)
		code = finish_utf8(text, code);
	else if (text->unit == 2 && (code & ~0x3ffU) == HIGH_SURROGATE &&
		 (peek_unit(text) & ~0x3ffU) == LOW_SURROGATE)
		code = FIRST_ASTRAL + ((code & 0x3ff) << 10 | (take_unit(text) & 0x3ff));
	return is_character(code) ? code : UNDECODED;
}

static void put_utf8(char *out, uint32_t code)
{
	static const uint8_t leads[] = { 0, 0, 0xc0, 0xe0, 0xf0 };
	const unsigned length = utf8_length(code);

	for (unsigned i = length - 1; i > 0; i--, code >>= 6)
		out[i] = (char)(0x80 | (code & 0x3f));
	out[0] = (char)(leads[length] | code);
}

static bool take_line_end(struct config_text *text, uint32_t code)
{
	if (code == '\r' && peek_unit(text) == '\n')
		take_unit(text);
	return code == '\n' || code == '\r' || code == 0x85 || code == 0x2028 || code == 0x2029 ||
	       (code == DOS_END_OF_FILE && config_text_ended(text));
}

int config_text_line(struct config_text *text, char line[CONFIG_LINE_MOST + 1], struct error *error)
{
	size_t length = 0;

	text->line_number++;
	while (!config_text_ended(text)) {
		uint32_t code = take_character(text);

		if (take_line_end(text, code))
			break;
		if (is_invisible(code))
			continue;
		if (is_blank(code))
			code = ' ';
		if (code < ' ' || code == 0x7f)
			return error_set(error, -EILSEQ,
					 "binary data (0x%02x): the file must be text, in UTF-8 or "
					 "UTF-16",
					 code);
		if (length + utf8_length(code) > CONFIG_LINE_MOST)
			return error_set(error, -E2BIG,
					 "the line is longer than the limit of %d bytes",
					 CONFIG_LINE_MOST);
		put_utf8(line + length, code);
		length += utf8_length(code);
	}
	line[length] = '\0';
	return 0;
}
