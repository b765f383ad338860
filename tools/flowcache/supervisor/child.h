/* One process of the supervisor's, through all its restarts. */
#ifndef TOOLS_FLOWCACHE_SUPERVISOR_CHILD_H
#define TOOLS_FLOWCACHE_SUPERVISOR_CHILD_H

#include "peers/runtime/loop.h"
#include "tools/flowcache/supervisor/launch.h"

enum child_state {
	CHILD_UNSTARTED,
	CHILD_STARTING,
	CHILD_READY,
	CHILD_STOPPING, /* it was ready, and has been sent SIGTERM */
	CHILD_DEAD,
	CHILD_WAITING, /* to be started again */
};

/* What children have in common. `changed` is called after a change that no call asked for. */
struct family {
	struct loop *loop;
	const struct launch *launch;
	const struct instance *instance;
	void (*changed)(struct family *family);
};

/* Set the first two and zero the rest. */
struct child {
	struct family *family;
	unsigned roles;

	enum child_state state;
	pid_t pid; /* 0 unless there is a process that we have not reaped */
	unsigned starts;
	bool has_served;      /* in any of its lives */
	bool failed_to_stop;  /* CHILD_DEAD: it was told to stop, and said that it could not */
	struct error failure; /* CHILD_DEAD: what happened */

	uint64_t started_at;
	unsigned short_lives, brief_lives; /* in a row; see child.c */
	uint64_t failing_since;		   /* the end of the first of the short ones */
	struct loop_watch readiness;
	struct loop_timer timer;
};

void child_start(struct child *child);
/* For a dead child: at once the first time, and later while it keeps dying. */
void child_restart(struct child *child);
/* For one that died before it was ever ready: it gave no reason, and has not done so often. */
bool child_deserves_retry(const struct child *child);
/* Until when it counts as being in a crash loop, unless it dies again; 0 if it is not. */
uint64_t child_looping_until(const struct child *child);
/* For a ready child. It is killed if it takes longer than `timeout`, which may be NEVER. */
void child_stop(struct child *child, uint64_t timeout);
/* For a child that is of no more use: kills it, or calls its restart off. */
void child_abandon(struct child *child);
/* Call on SIGCHLD. */
void child_reap(struct child *child);

#endif
