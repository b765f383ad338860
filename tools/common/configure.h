/* From a command line to an instance's settings. */
#ifndef TOOLS_COMMON_CONFIGURE_H
#define TOOLS_COMMON_CONFIGURE_H

#include "peers/runtime/settings.h"
#include "tools/common/arguments.h"

/*
 * Applies `file`, which may be NULL, and then the flags. Returns EXIT_USAGE for a bad flag, and a
 * negative errno for a bad file.
 */
int configure(struct settings *settings, const char *file, const struct arguments *arguments,
	      struct error *error);

/*
 * Makes a relative path absolute. Its last part is not resolved: it need not exist, and a link such
 * as those in /dev/disk/by-id is the name that lasts. The caller frees the result; NULL on failure.
 */
char *absolute_path(const char *path, struct error *error);

#endif
