/*
 * NBD cannot revoke a connection, or ask whether its requests have ended. Nor would it help to keep
 * the old socket and wait for the end of its stream: qemu-nbd shuts that down as soon as it reads
 * NBD_CMD_DISC or the end of ours, with writes still running. What it and nbdkit do only after the
 * last request is to close their descriptor.
 *
 * Normally: a ledger in shared memory counts the unanswered changes in each zone of the export, and
 * a note in the instance's directory says that there is a ledger, and who the server's end is. Both
 * go when the connection ends with all answered.
 *
 * Otherwise the next connection finds them, and if nothing is counted it goes straight on. If the
 * server is on this host, it waits until the old end has been closed. Failing that it bars the
 * counted zones for a time. A note without its ledger counts for every zone.
 */
#include "peers/store/nbd/fence.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "peers/runtime/clock.h"
#include "peers/runtime/log.h"
#include "peers/store/nbd/far_end.h"
#include "xseg/annex.h"
#include "xtypes/units.h"
#include "xtypes/xhash.h"

#define ZONE_BYTES MIB
#define BAR_LEAST (5 * SECOND)
#define CLOSE_RETRY (2 * MILLISECOND)

enum {
	ZONES = 2048, /* a larger export wraps around */
	BARS_IN_STORE_TIMEOUT = 6
};

/* Atomic for the order of the stores, between any two of which the process can die. */
struct ledger {
	atomic_uint complete;
	struct zone {
		atomic_uint unanswered;
		atomic_uint barred_until; /* seconds on the monotonic clock */
	} zones[ZONES];
};

struct fence {
	const struct store_target *target;
	uint64_t number; /* of the ledger's annex */
	struct ledger *ledger;
	bool shared; /* else /dev/shm had no room, and the ledger is on the heap */
	struct instance_path note;
};

static void map_ledger(struct fence *fence)
{
	const struct xseg *const segment = fence->target->host->segment;
	size_t bytes;
	void *memory;

	fence->shared = !xseg_annex_open(segment, fence->number, &memory, &bytes);
	if (fence->shared && bytes != sizeof(struct ledger)) {
		xseg_annex_close(memory, bytes);
		fence->shared = false;
	}
	if (!fence->shared)
		fence->shared =
			!xseg_annex_create(segment, fence->number, sizeof(struct ledger), &memory);
	fence->ledger = fence->shared ? memory : xzalloc(sizeof(struct ledger));
}

static void release(struct fence *fence)
{
	if (fence->shared)
		xseg_annex_close(fence->ledger, sizeof(struct ledger));
	else
		free(fence->ledger);
	free(fence);
}

/* Returns whether there may be one. */
static bool read_note(const struct fence *fence, struct far_end *end)
{
	const int fd = open(fence->note.text, O_RDONLY | O_CLOEXEC);
	const bool absent = fd < 0 && errno == ENOENT;

	if (fd < 0 || read(fd, end, sizeof(*end)) != sizeof(*end))
		*end = (struct far_end){ 0 };
	if (fd >= 0)
		close(fd);
	return !absent;
}

/* An empty note will do, so a full disk stops nothing. */
static int write_note(const struct fence *fence, const struct far_end *end, struct error *error)
{
	const int fd = open(fence->note.text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);

	if (fd < 0)
		return error_errno(error, "cannot make %s", fence->note.text);
	if (write(fd, end, sizeof(*end)) < 0)
		log_warning("cannot write %s: %m", fence->note.text);
	close(fd);
	return 0;
}

static bool any_unanswered(const struct ledger *ledger)
{
	for (unsigned i = 0; i < ZONES; i++)
		if (ledger->zones[i].unanswered)
			return true;
	return false;
}

static bool any_barred(const struct ledger *ledger)
{
	const uint64_t now = clock_now();

	for (unsigned i = 0; i < ZONES; i++)
		if (ledger->zones[i].barred_until * SECOND > now)
			return true;
	return false;
}

static int await_close(const struct fence *fence, const struct far_end *old, uint64_t patience,
		       struct error *error)
{
	if (!far_end_closed(old))
		log_info("waiting for %s to close an earlier connection", fence->target->location);
	for (const uint64_t deadline = clock_now() + patience; !far_end_closed(old);
	     clock_sleep(CLOSE_RETRY))
		if (clock_now() > deadline)
			return error_set(error, -EBUSY,
					 "%s has yet to finish the writes of an earlier connection",
					 fence->target->location);
	return 0;
}

/* The time runs from now, when the server is known to be answering again. */
static void bar_unanswered(const struct fence *fence)
{
	const uint64_t span = max_u64(
		fence->target->host->settings->store_timeout / BARS_IN_STORE_TIMEOUT, BAR_LEAST);
	const uint64_t until = min_u64(div_round_up(clock_now() + span, SECOND), UINT_MAX);

	for (unsigned i = 0; i < ZONES; i++)
		if (fence->ledger->zones[i].unanswered)
			fence->ledger->zones[i].barred_until = (unsigned)until;
	log_warning("%s may still have writes of an earlier connection; requests near them wait %s",
		    fence->target->location, format_time(round_down(span, SECOND)).text);
}

static int take_over(struct fence *fence, int socket, uint64_t patience, struct error *error)
{
	struct ledger *const ledger = fence->ledger;
	const struct far_end new = far_end_of(socket);
	struct far_end old;
	const bool noted = read_note(fence, &old);

	for (unsigned i = 0; i < ZONES && !ledger->complete; i++)
		ledger->zones[i].unanswered = noted;
	ledger->complete = true;
	if (any_unanswered(ledger)) {
		if (!old.network || old.network != new.network)
			bar_unanswered(fence);
		else if (await_close(fence, &old, patience, error))
			return error_code(error);
		for (unsigned i = 0; i < ZONES; i++)
			ledger->zones[i].unanswered = 0;
	}
	return write_note(fence, &new, error);
}

int fence_open(const struct store_target *target, int socket, uint64_t patience,
	       struct fence **fence, struct error *error)
{
	struct fence *const made = xzalloc(sizeof(*made));
	char name[48];

	made->target = target;
	made->number = xhash(target->location, strlen(target->location), 0);
	format_into(name, sizeof(name), "run/export-%016" PRIx64, made->number);
	made->note = instance_path(target->host->instance, name);
	map_ledger(made);
	if (take_over(made, socket, patience, error)) {
		release(made);
		return error_code(error);
	}
	*fence = made;
	return 0;
}

void fence_close(struct fence *fence)
{
	if (!fence)
		return;
	if (!any_unanswered(fence->ledger) && !any_barred(fence->ledger) &&
	    !unlink(fence->note.text))
		xseg_annex_remove(fence->target->host->segment, fence->number);
	release(fence);
}

static uint64_t zone_count(const struct fence *fence, const struct store_job *job)
{
	if (!fence || !job->length)
		return 0;
	return min_u64(div_round_up(job->offset % ZONE_BYTES + job->length, ZONE_BYTES), ZONES);
}

static struct zone *zone_of(const struct fence *fence, const struct store_job *job, uint64_t i)
{
	return &fence->ledger->zones[(job->offset / ZONE_BYTES + i) % ZONES];
}

uint64_t fence_lifts_at(const struct fence *fence, const struct store_job *job)
{
	uint64_t latest = 0;

	for (uint64_t i = 0; i < zone_count(fence, job); i++)
		latest = max_u64(latest, zone_of(fence, job, i)->barred_until);
	return latest * SECOND;
}

void fence_enter(struct fence *fence, const struct store_job *job)
{
	for (uint64_t i = 0; job->change && i < zone_count(fence, job); i++)
		zone_of(fence, job, i)->unanswered++;
}

void fence_leave(struct fence *fence, const struct store_job *job)
{
	for (uint64_t i = 0; job->change && i < zone_count(fence, job); i++)
		zone_of(fence, job, i)->unanswered--;
}
