/* What the volume commands share. */
#ifndef TOOLS_FLOWCACHE_VOLUME_H
#define TOOLS_FLOWCACHE_VOLUME_H

#include "tools/flowcache/command.h"

int volume_check_name(const char *name, struct error *error);
/* Checks --object-size and adds it to a request's details, if it was given. */
int volume_add_object_size(const struct invocation *invocation, json_t *details,
			   struct error *error);

/* Takes over the reference to `details`, which become part of the request. `answer` may be NULL. */
int volume_ask(struct invocation *invocation, const char *command, const char *name,
	       json_t *details, json_t **answer, struct error *error);

#endif
