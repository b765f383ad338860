/* NBD URIs, and the locations of images. The caller frees the results. */
#ifndef TOOLS_FLOWCACHE_URI_H
#define TOOLS_FLOWCACHE_URI_H

#include "xtypes/error.h"

char *uri_of_export(const char *export, const char *socket);

/*
 * A path or a URI that means the same from any working directory, as the peers need it.
 * NULL on failure.
 */
char *absolute_location(const char *location, struct error *error);

#endif
