/*
 * Reading a configuration file, private to config*.c, in three steps: bytes to lines of plain UTF-8
 * (config_text.c), a line to a statement (config_syntax.c), statements to settings (config.c).
 */
#ifndef PEERS_RUNTIME_CONFIG_H
#define PEERS_RUNTIME_CONFIG_H

#include "xtypes/error.h"

#define CONFIG_FILE_MOST (32 * MIB)
#define CONFIG_LINE_MOST 8192 /* bytes of UTF-8 */

/* Stands in a line for bytes that are not UTF-8, which only a comment may hold. */
#define CONFIG_UNDECODED "\uFFFD"

struct config_text {
	const unsigned char *at, *end;
	unsigned unit; /* bytes in a code unit: 1, 2 or 4 */
	bool big_endian;
	unsigned line_number; /* of the line last asked for */
};

/* Works out the encoding. The data must outlive the text. */
void config_text_init(struct config_text *text, const char *data, size_t length);

static inline bool config_text_ended(const struct config_text *text)
{
	return text->at == text->end;
}

/* The next line, in which every kind of blank is a space and invisible characters are gone. */
int config_text_line(struct config_text *text, char line[CONFIG_LINE_MOST + 1],
		     struct error *error);

/* All NULL for a blank line or a comment. The strings have no quotes or blanks around them. */
struct config_statement {
	char *section, *argument; /* "[section argument]"; the argument may be empty */
	char *key, *value;	  /* "key = value" */
	bool quoted;		  /* the value was */
};

/* Cuts up the line, into which the statement then points. */
int config_parse_line(char *line, struct config_statement *statement, struct error *error);

#endif
