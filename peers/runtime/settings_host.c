#include "peers/runtime/settings_host.h"

#include <sched.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "peers/runtime/settings.h"

/* The peers' own ports, and a few small clients. More clients can take up to XSEG_BYTES. */
#define RINGS_LEAST (44 * MIB)
/* Where /dev/shm is tight, the budget comes before room for more clients, up to this size. */
#define TIGHT_BUDGET (16 * MIB)

enum {
	DEFAULT_WORKERS_MOST = 4,
	CORES_MOST = 8192 /* the most that Linux can be built for */
};

static uint64_t physical_memory(void)
{
	const long pages = sysconf(_SC_PHYS_PAGES), page_size = sysconf(_SC_PAGESIZE);

	xassert(pages > 0 && page_size > 0);
	return (uint64_t)pages * (uint64_t)page_size;
}

struct host_memory host_memory(uint64_t held)
{
	const uint64_t physical = physical_memory(), cgroup = cgroup_limits("/proc/self").memory;
	struct host_memory host = { min_u64(physical, cgroup), cgroup < physical, UINT64_MAX };
	struct statvfs shm;

	/* A tmpfs without a limit reports no blocks. A missing one is reported on first use. */
	if (!statvfs("/dev/shm", &shm) && shm.f_blocks)
		host.shm_room = shm.f_bavail * shm.f_frsize + held;
	return host;
}

static uint64_t largest_budget(uint64_t room)
{
	return round_down(excess(room, RINGS_LEAST), MIB);
}

uint64_t host_default_budget(const struct host_memory *host)
{
	const uint64_t room = min_u64(host->shm_room, host->allowed);
	const uint64_t fits =
		max_u64(excess(room, XSEG_BYTES), min_u64(largest_budget(room), TIGHT_BUDGET));
	const uint64_t budget = min_u64(min_u64(host->allowed / 4, fits), SETTINGS_MEMORY_MOST);

	return max_u64(round_down(budget, MIB), SETTINGS_MEMORY_LEAST);
}

static int refuse_budget(uint64_t budget, uint64_t room, const char *limiter, const char *remedy,
			 struct error *error)
{
	const struct amount largest = { .value = largest_budget(room) };
	char lower[64] = "";

	if (largest.value >= SETTINGS_MEMORY_LEAST)
		format_into(lower, sizeof(lower), "set memory to %s or less, or ",
			    format_amount(largest).text);
	return error_set(error, -ENOMEM,
			 "a memory budget of %s needs %s of shared memory with the rings, but %s "
			 "only %s: %s%s",
			 format_size(budget).text, format_size(budget + RINGS_LEAST).text, limiter,
			 format_size(room).text, lower, remedy);
}

int host_check_budget(const struct host_memory *host, uint64_t budget, struct error *error)
{
	const uint64_t room = min_u64(host->allowed, host->shm_room);

	if (budget <= excess(room, RINGS_LEAST))
		return 0;
	if (room < host->allowed)
		return refuse_budget(budget, room, "/dev/shm has room for",
				     "enlarge it (mount -o remount,size=SIZE /dev/shm, or a "
				     "container's --shm-size)",
				     error);
	if (host->by_cgroup)
		return refuse_budget(budget, room, "the cgroup allows", "raise its memory limit",
				     error);
	return refuse_budget(budget, room, "the host has", "add memory to it", error);
}

unsigned host_cores(void)
{
	cpu_set_t mask[CORES_MOST / CPU_SETSIZE];

	if (sched_getaffinity(0, sizeof(mask), mask))
		return 1;
	return (unsigned)min_u64((uint64_t)CPU_COUNT_S(sizeof(mask), mask),
				 cgroup_limits("/proc/self").cores);
}

/* Busy workers poll, and the cores are there for the guests: one more for each doubling. */
unsigned host_default_workers(unsigned cores)
{
	return (unsigned)min_u64(highest_bit(max_u64(cores, 2)), DEFAULT_WORKERS_MOST);
}
