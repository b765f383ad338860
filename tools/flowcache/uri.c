#include "tools/flowcache/uri.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "tools/common/configure.h"

static char *percent_encode(const char *text)
{
	char *const encoded = xzalloc(3 * strlen(text) + 1);
	char *end = encoded;

	for (; *text; text++) {
		if (isalnum((unsigned char)*text) || strchr("-._~/:@", *text)) {
			*end++ = *text;
		} else {
			format_into(end, 4, "%%%02X", (unsigned char)*text);
			end += 3;
		}
	}
	return encoded;
}

char *uri_of_export(const char *export, const char *socket)
{
	char *const name = percent_encode(export), *const path = percent_encode(socket);
	char *const uri = xformat("nbd+unix:///%s?socket=%s", name, path);

	free(name);
	free(path);
	return uri;
}

static bool is_uri(const char *location)
{
	const char *end = location;

	while (isalnum((unsigned char)*end) || *end == '+' || *end == '-')
		end++;
	return end > location && !strncmp(end, "://", 3);
}

/* Where the value of socket= starts, or NULL. */
static const char *find_socket(const char *uri)
{
	for (const char *at = strchr(uri, '?'); at; at = strpbrk(at + 1, "&;"))
		if (!strncmp(at + 1, "socket=", strlen("socket=")))
			return at + 1 + strlen("socket=");
	return NULL;
}

char *absolute_location(const char *location, struct error *error)
{
	if (!is_uri(location))
		return absolute_path(location, error);
	const char *const socket = find_socket(location);

	if (!socket || !*socket || *socket == '/' || !strncasecmp(socket, "%2F", 3))
		return xstrdup(location);
	char *const directory = absolute_path("", error);

	if (!directory)
		return NULL;
	char *const prefix = percent_encode(directory);
	char *const uri = xformat("%.*s%s%s", (int)(socket - location), location, prefix, socket);

	free(prefix);
	free(directory);
	return uri;
}
