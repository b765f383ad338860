/*
 * Functions that can fail return 0 or a negative errno. Those whose failure a person will read
 * also fill in a struct error, whose text names the cause and, where there is one, the way out.
 */
#ifndef XTYPES_ERROR_H
#define XTYPES_ERROR_H

#include <errno.h>

#include "xtypes/base.h"

struct error {
	int code; /* a negative errno */
	char text[1020];
};

PRINTF_LIKE(4, 5)
void error_describe(struct error *error, int code, bool with_errno, const char *format, ...);

/* Puts context and a colon in front of the text. */
PRINTF_LIKE(2, 3) void error_prefix(struct error *error, const char *format, ...);

/* The code of a failure is negative even if a library forgot to set errno. */
static inline int error_code(const struct error *error)
{
	return error->code < 0 ? error->code : -EIO;
}

/* Each evaluates to the code, for `return error_set(error, -EINVAL, "...")`. */
#define error_set(error, code, ...)                                                                \
	(error_describe(error, code, false, __VA_ARGS__), error_code(error))
/* Adds a colon and the code's standard description. */
#define error_with(error, code, ...)                                                               \
	(error_describe(error, code, true, __VA_ARGS__), error_code(error))
#define error_errno(error, ...) error_with(error, -errno, __VA_ARGS__)
/* Passes on a callee's failure, with context in front. */
#define error_wrap(error, ...) (error_prefix(error, __VA_ARGS__), error_code(error))

#endif
