/* What the host allows this process, and the budget and number of workers that suit it. */
#ifndef PEERS_RUNTIME_SETTINGS_HOST_H
#define PEERS_RUNTIME_SETTINGS_HOST_H

#include "xtypes/error.h"

/* The tightest limits of a process's cgroups and their ancestors; UINT64_MAX for none. */
struct cgroup_limits {
	uint64_t memory;
	uint64_t cores; /* the quota of processor time, rounded up */
};

/* `process` is its directory in /proc. What cannot be read sets no limit. */
struct cgroup_limits cgroup_limits(const char *process);

struct host_memory {
	uint64_t allowed; /* by the host, or by the cgroup if that is less */
	bool by_cgroup;
	uint64_t shm_room; /* free in /dev/shm, or the instance's already */
};

struct host_memory host_memory(uint64_t held);
uint64_t host_default_budget(const struct host_memory *host);
int host_check_budget(const struct host_memory *host, uint64_t budget, struct error *error);

/* Those in the affinity mask, or fewer under a quota. */
unsigned host_cores(void);
unsigned host_default_workers(unsigned cores);

#endif
