/* The process that starts an instance's peers, keeps them running, and stops them in order. */
#ifndef TOOLS_FLOWCACHE_SUPERVISOR_SUPERVISOR_H
#define TOOLS_FLOWCACHE_SUPERVISOR_SUPERVISOR_H

#include "tools/common/daemon.h"
#include "tools/flowcache/supervisor/launch.h"

/*
 * Runs until SIGTERM or SIGINT. Success in starting is reported to `readiness`; a failure is left
 * to the caller to report, so that it comes after everything has been stopped again.
 */
int supervise(const struct instance *instance, struct launch *launch, struct readiness *readiness,
	      struct error *error);

#endif
