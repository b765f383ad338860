/* How the supervisor starts a peer's process: the same way every time, whatever changes around. */
#ifndef TOOLS_FLOWCACHE_SUPERVISOR_LAUNCH_H
#define TOOLS_FLOWCACHE_SUPERVISOR_LAUNCH_H

#include <sys/types.h>

#include "peers/runtime/settings.h"
#include "tools/common/arguments.h"

struct launch {
	struct settings settings;
	char *program;
	char *config; /* the file's contents when `up` read it, or NULL */
	size_t config_length;
	char **flags; /* "--key=value"; they do not depend on the working directory */
	size_t flag_count;
	bool renewal; /* it takes over from itself, for `restart` */
};

/* Works out the settings from `up`'s arguments. Returns as configure() does. */
int launch_prepare(struct launch *launch, const struct arguments *arguments, struct error *error);
/* Part of that: the peers' program that belongs to this one. */
int launch_find_program(struct launch *launch, struct error *error);
/* After launch_prepare(), whatever it returned. */
void launch_destroy(struct launch *launch);

/* Puts the copy of the configuration, and the flags, in the instance's directory. */
int launch_save(struct launch *launch, const struct instance *instance, struct error *error);
/* The settings that were saved last. */
int launch_recall(const struct instance *instance, struct settings *settings, struct error *error);

/* Starts a process for these roles. Its readiness can be read from *ready_fd. */
int launch_spawn(const struct launch *launch, const struct instance *instance, unsigned roles,
		 pid_t *pid, int *ready_fd, struct error *error);

#endif
