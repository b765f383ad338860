#include "xtypes/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

/* Messages quote what users typed, which must not drive their terminal or forge a log line. */
static void append(struct error *error, const char *text)
{
	size_t length = strlen(error->text);

	for (; *text && length < sizeof(error->text) - 1; text++) {
		const unsigned char byte = (unsigned char)*text;

		if (byte < ' ' || byte == 0x7f)
			error->text[length++] = '?';
		else
			error->text[length++] = *text;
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
