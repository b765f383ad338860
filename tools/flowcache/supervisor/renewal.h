/*
 * How `flowcache restart` has the supervisor become another program, in the same process, so that a
 * service manager notices nothing. The two may be of different releases, so they share only a file
 * with the program's path, a named pipe for the outcome, and a signal.
 */
#ifndef TOOLS_FLOWCACHE_SUPERVISOR_RENEWAL_H
#define TOOLS_FLOWCACHE_SUPERVISOR_RENEWAL_H

#include <signal.h>

#include "tools/common/daemon.h"
#include "tools/common/roster.h"
#include "tools/flowcache/supervisor/launch.h"

#define RENEWAL_SIGNAL SIGUSR1

/* The command's side. Returns once the instance serves again, or has failed to. */
int renewal_request(const struct instance *instance, const struct roster *roster,
		    const char *program, struct error *error);

/* The old supervisor's. Returns, having told the command, only on failure or with a `refusal`. */
void renewal_perform(const struct instance *instance, const struct launch *launch,
		     const struct readiness *readiness, const char *refusal);

/* The new one's: the descriptor for its readiness, or -1 if this is a plain start. */
int renewal_take(void);

#endif
