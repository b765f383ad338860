/*
 * The syntax of one line. inih recognises "key = value". It cuts long lines and section names
 * without a word, says nothing of an empty section and knows no quotes, so it is shown one line at
 * a time, and headers and values are taken from the line itself.
 */
#include "peers/runtime/config.h"

#include <ini.h>
#include <string.h>

/* Word processors pair the quotes of one kind in every way, so any of them closes any other. */
enum {
	QUOTES_OF_A_KIND = 7
};
static const char *const quotes[][QUOTES_OF_A_KIND] = {
	{ "\"", "\u201c", "\u201d", "\u201e", "\u201f", "\u00ab", "\u00bb" },
	{ "'", "\u2018", "\u2019", "\u201a", "\u201b", "\u2039", "\u203a" },
};

/* In bytes; 0 if the text does not start with a quote of this kind. */
static size_t quote_length(const char *text, size_t kind)
{
	for (size_t i = 0; i < QUOTES_OF_A_KIND; i++)
		if (!strncmp(text, quotes[kind][i], strlen(quotes[kind][i])))
			return strlen(quotes[kind][i]);
	return 0;
}

static char *skip_spaces(char *text)
{
	return text + strspn(text, " ");
}

static char *trim(char *text)
{
	char *const start = skip_spaces(text);
	size_t length = strlen(start);

	while (length && start[length - 1] == ' ')
		length--;
	start[length] = '\0';
	return start;
}

static bool nothing_but_comment(const char *text)
{
	const char first = text[strspn(text, " ")];

	return !first || first == ';' || first == '#';
}

static int check_decoded(const char *text, struct error *error)
{
	if (!strstr(text, CONFIG_UNDECODED))
		return 0;
	return error_set(error, -EILSEQ, "'%.80s' is not valid Unicode: save the file as UTF-8",
			 text);
}

static int close_quote(char *text, size_t kind, struct error *error)
{
	for (char *at = text; *at; at++) {
		const size_t length = quote_length(at, kind);

		if (length && nothing_but_comment(at + length)) {
			*at = '\0';
			return 0;
		}
	}
	return error_set(error, -EINVAL, "a quote is not closed, or is followed by more text");
}

/* Narrows *text to what it says: without blanks, quotes and a trailing comment. */
static int unwrap(char **text, bool *quoted, struct error *error)
{
	char *const start = skip_spaces(*text);
	char *end = start;

	for (size_t kind = 0; kind < ARRAY_SIZE(quotes); kind++) {
		const size_t length = quote_length(start, kind);

		*quoted = length != 0;
		if (!*quoted)
			continue;
		if (close_quote(start + length, kind, error))
			return error_code(error);
		*text = trim(start + length);
		return check_decoded(*text, error);
	}
	while (*(end += strcspn(end, ";#")) && end > start && end[-1] != ' ')
		end++;
	*end = '\0';
	*text = trim(start);
	return check_decoded(*text, error);
}

/* "[flow vm1]", "[flow:vm1]", "[flow.vm1]", "[flow "vm1"]" or "["flow vm1"]", after its '['. */
static int parse_header(char *text, struct config_statement *statement, struct error *error)
{
	char *const end = strchr(text, ']');
	bool quoted;

	if (!end)
		return error_set(error, -EINVAL, "the section's header lacks its ']'");
	if (!nothing_but_comment(end + 1))
		return error_set(error, -EINVAL, "'%.80s' needs a line of its own", trim(end + 1));
	*end = '\0';
	if (strpbrk(text, ";#"))
		return error_set(error, -EINVAL, "a comment goes after the header's ']'");
	if (unwrap(&text, &quoted, error))
		return error_code(error);
	char *const gap = text + strcspn(text, " :.=/");

	statement->section = text;
	statement->argument = skip_spaces(gap);
	if (*statement->argument && strchr(":.=/", *statement->argument))
		statement->argument++;
	*gap = '\0';
	return unwrap(&statement->argument, &quoted, error);
}

static int accept_pair(void *context, const char *section, const char *key, const char *value)
{
	(void)context, (void)section;
	return *key && value;
}

static int parse_assignment(char *line, struct config_statement *statement, struct error *error)
{
	const size_t key_length = strcspn(line, "=:");
	char head[INI_MAX_LINE / 2 + 2];
	bool quoted;

	/* As much as inih is sure to take, with the separator. */
	format_into(head, sizeof(head), "%.*s%.1s", (int)min_u64(key_length, sizeof(head) - 2),
		    line, line + key_length);
	if (ini_parse_string(head, accept_pair, NULL) || strcspn(line, ";#") < key_length)
		return error_set(error, -EINVAL,
				 "'%.80s' is neither KEY = VALUE, a [section] nor a comment", line);
	line[key_length] = '\0';
	statement->key = line;
	statement->value = line + key_length + 1;
	if (unwrap(&statement->key, &quoted, error))
		return error_code(error);
	return unwrap(&statement->value, &statement->quoted, error);
}

int config_parse_line(char *line, struct config_statement *statement, struct error *error)
{
	char *const start = skip_spaces(line);

	*statement = (struct config_statement){ 0 };
	if (nothing_but_comment(start))
		return 0;
	return *start == '[' ? parse_header(start + 1, statement, error)
			     : parse_assignment(start, statement, error);
}
