/* The life of a process that hosts peers. */
#ifndef TOOLS_PEER_HOST_H
#define TOOLS_PEER_HOST_H

#include "peers/runtime/settings.h"
#include "tools/common/daemon.h"

struct host_plan {
	const struct instance *instance;
	const struct settings *settings;
	struct readiness *readiness;
	unsigned roles;	     /* a ROLE_BIT for each */
	const char *pidfile; /* absolute, or NULL */
	bool supervised;
};

/* Serves until SIGTERM or SIGINT, and reports readiness, or the failure to start, on the way. */
int host_run(const struct host_plan *plan, struct error *error);

#endif
