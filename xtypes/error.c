#include "xtypes/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

/* The bytes of the UTF-8 character at `text`; 0 if it is a control character, or is not whole. */
static size_t printable_length(const unsigned char *text)
{
	if (*text < 0x80)
		return *text >= ' ' && *text != 0x7f;
	if (*text < 0xc2 || *text > 0xf4 || (*text == 0xc2 && text[1] < 0xa0))
		return 0;
	const size_t length = 2U + (*text >= 0xe0) + (*text >= 0xf0);

	for (size_t i = 1; i < length; i++)
		if ((text[i] & 0xc0) != 0x80)
			return 0;
	return length;
}

/*
 * Messages quote what users typed, which must not drive their terminal or forge a log line. A quote
 * that was cut short may end in half a character.
 */
static void append(struct error *error, const char *text)
{
	size_t length = strlen(error->text);

	for (size_t step; *text; text += step, length += step) {
		const size_t printable = printable_length((const unsigned char *)text);

		step = printable ? printable : 1;
		if (length + step >= sizeof(error->text))
			break;
		memcpy(error->text + length, printable ? text : "?", step);
	}
	error->text[length] = '\0';
}

PRINTF_LIKE(3, 0)
static void compose(struct error *error, const char *cause, const char *format, va_list arguments)
{
	char text[sizeof(error->text)];

	if (vsnprintf(text, sizeof(text), format, arguments) < 0)
		text[0] = '\0';
	error->text[0] = '\0';
	append(error, text);
	if (cause) {
		append(error, ": ");
		append(error, cause);
	}
}

void error_describe(struct error *error, int code, bool with_errno, const char *format, ...)
{
	char scratch[128];
	va_list arguments;

	va_start(arguments, format);
	compose(error, with_errno ? strerror_r(-code, scratch, sizeof(scratch)) : NULL, format,
		arguments);
	va_end(arguments);
	error->code = code;
}

void error_prefix(struct error *error, const char *format, ...)
{
	const struct error cause = *error;
	va_list arguments;

	va_start(arguments, format);
	compose(error, cause.text, format, arguments);
	va_end(arguments);
}
