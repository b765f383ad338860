#include "tools/common/presence.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "cached/pool_format.h"
#include "peers/runtime/clock.h"

/* For a `cached` that has only just started to make its pool. */
#define POOL_PATIENCE (500 * MILLISECOND)

#define HOLD_PATIENCE (5 * SECOND)

int presence_post(const struct xseg *segment, enum role role, bool supervised, struct error *error)
{
	struct board_peer *const entry = &board_of(segment)->peers[role];
	const uint64_t deadline = clock_deadline(HOLD_PATIENCE);
	int hold;

	/* Before the hold, so that the predecessor's pid never counts again. */
	atomic_store(&entry->pid, 0);
	/* A dying process loses its place in the roster a moment before its holds. */
	while ((hold = xseg_hold(segment, role_key(role), true)) == -EBUSY &&
	       clock_now() < deadline)
		clock_sleep(MILLISECOND);
	if (hold < 0)
		return error_with(error, hold, "cannot take the role of %s", role_name(role));
	atomic_store(&entry->supervised, supervised);
	atomic_store(&entry->pid, getpid());
	return hold;
}

unsigned presence_roles(const struct xseg *segment)
{
	unsigned roles = 0;

	for (enum role role = 0; role < ROLE_COUNT; role++)
		if (xseg_held(segment, role_key(role)))
			roles |= ROLE_BIT(role);
	return roles;
}

struct roles_text format_roles(unsigned roles)
{
	struct roles_text out = { "" };

	for_each_bit(role, roles) {
		const size_t length = strlen(out.text);

		format_into(out.text + length, sizeof(out.text) - length, "%s%s", length ? "+" : "",
			    role_name((enum role)role));
	}
	return out;
}

bool shm_exists(const struct instance *instance, enum instance_shm which)
{
	const int fd = shm_open(instance->shm[which], O_RDONLY, 0);

	if (fd < 0)
		return errno != ENOENT;
	close(fd);
	return true;
}

bool pool_exists(const struct instance *instance)
{
	return shm_exists(instance, INSTANCE_SHM_BUCKETS) ||
	       shm_exists(instance, INSTANCE_SHM_OWNERS);
}

static void beat(struct loop_timer *timer)
{
	struct heartbeat *const heartbeat = container_of(timer, struct heartbeat, timer);
	const uint64_t now = clock_now();

	for_each_bit(role, heartbeat->roles)
		atomic_store(&board_of(heartbeat->segment)->health[role].heartbeat, now);
	loop_timer_set(heartbeat->loop, timer, now + HEARTBEAT_INTERVAL);
}

void heartbeat_start(struct heartbeat *heartbeat)
{
	heartbeat->timer.fire = beat;
	beat(&heartbeat->timer);
}

static int check_pool_once(const struct instance *instance, struct error *error)
{
	const int fd = shm_open(instance->shm[INSTANCE_SHM_OWNERS], O_RDONLY, 0);
	struct {
		uint64_t magic;
		uint32_t version;
	} start = { 0 };
	const bool whole = fd >= 0 && pread(fd, &start, sizeof(start), 0) == sizeof(start) &&
			   start.magic == POOL_MAGIC && shm_exists(instance, INSTANCE_SHM_BUCKETS);

	if (fd >= 0)
		close(fd);
	if (!whole)
		return error_set(
			error, -EBADMSG,
			"the cache has been removed from /dev/shm, or damaged there, so only the "
			"running peers can save its data; use 'flowcache down', and then 'up'");
	if (start.version < POOL_VERSION_OLDEST || start.version > POOL_VERSION)
		return error_set(
			error, -EPROTO,
			"the cache has version %u, which this release cannot adopt; use 'flowcache "
			"down' of the release that is running, and then 'flowcache up'",
			start.version);
	return 0;
}

int pool_check_adoptable(const struct instance *instance, struct error *error)
{
	const uint64_t deadline = clock_now() + POOL_PATIENCE;
	int status;

	while ((status = check_pool_once(instance, error)) == -EBADMSG && clock_now() < deadline)
		clock_sleep(POOL_PATIENCE / 50);
	return status;
}
