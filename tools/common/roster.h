/*
 * Which process has which role, kept as record locks on a file in the instance's directory. The
 * board says the same, but lives in the segment. The roster is there before the segment is made and
 * after it has gone, and its pids come from the kernel, so they are the ones to signal.
 *
 * The locks belong to the process, and closing any descriptor of the file ends them: a process
 * has one roster open at most.
 */
#ifndef TOOLS_COMMON_ROSTER_H
#define TOOLS_COMMON_ROSTER_H

#include <sys/types.h>

#include "peers/runtime/board.h"
#include "peers/runtime/instance.h"

struct roster {
	int fd;
};

struct holder {
	bool present, supervised;
	pid_t pid; /* 0 if it is in another pid namespace */
};

int roster_open(struct roster *roster, const struct instance *instance, struct error *error);
/* Gives up all roles. */
void roster_close(struct roster *roster);

/* The other process that has the role. Waits a while for one that has been killed to go. */
struct holder roster_holder(const struct roster *roster, enum role role);

/* Fails with -EBUSY, and names the holder, if the role is taken. */
int roster_claim(const struct roster *roster, enum role role, bool supervised, struct error *error);

/*
 * Gives up our roles and, if no other process has one, returns true and keeps any from starting
 * until the roster is closed. That is the time to remove shared memory.
 */
bool roster_claim_vacant(const struct roster *roster);

/* Signals the role's process, if there is one, and waits until it has ended. */
int roster_end(const struct roster *roster, enum role role, int signal, uint64_t timeout,
	       struct error *error);

bool roster_has_ended(pid_t pid);

/* For a peer whose supervisor died while starting it, to find that out and leave. */
#define ROSTER_STRAGGLER_TIMEOUT (2 * SECOND)

/* For SIGKILL, which a process that is stuck in the kernel can outlast. */
#define ROSTER_KILL_TIMEOUT (30 * SECOND)

#endif
