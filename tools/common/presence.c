#include "tools/common/presence.h"

#include <fcntl.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "peers/runtime/clock.h"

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
