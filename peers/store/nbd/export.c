/*
 * An NBD export, over one connection with many commands in flight.
 *
 * Normally a job is one command. Where the server's limits demand more, it takes them one after
 * another: as much as is aligned and allowed goes straight from the job's buffer, and a part of a
 * block is read whole into a bounce buffer and, for a change, patched and written back.
 *
 * A command's error ends its job. A dropped connection ends them all and loses the store, as does
 * the server's announcement that it is shutting down. A server that hangs is waited for: writes
 * sent on a connection that we dropped could still land after newer ones. For the same reason
 * a job may be barred for a while before its first command: see fence.c.
 */
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "peers/store/nbd/connection.h"

#define ZEROS_BYTES (256 * KIB)

struct remote {
	const struct store_target *target;
	struct remote_link link;
	struct store *store;
	struct loop_watch watch;
	struct cds_list_head answered; /* jobs whose command has ended */
	char *zeros;		       /* for a server that cannot make them */
	struct cds_list_head barred;
	struct loop_timer bar_lifts;
};

/* What a job's command is doing. `step` is how many of the job's bytes that accounts for. */
enum phase {
	DIRECT,
	FETCHING, /* into the bounce buffer */
	STORING,  /* from it */
};

/* libnbd holds its lock here, so the job goes on later. Its type is not ours to choose. */
/* NOLINTNEXTLINE(readability-non-const-parameter) */
static int note_answer(void *context, int *error)
{
	struct store_job *const job = context;
	struct remote *const remote = store_state(job);

	job->status = -*error;
	cds_list_add_tail(&job->driver_link, &remote->answered);
	return 1;
}

static nbd_completion_callback completion(struct store_job *job)
{
	return (nbd_completion_callback){ .callback = note_answer, .user_data = job };
}

/* Without FLUSH, a server that has FUA makes data durable only when asked so. */
static uint32_t durability(const struct remote_link *link)
{
	return !link->can_flush && link->can_fua ? LIBNBD_CMD_FLAG_FUA : 0;
}

static int64_t send_zeroing(struct remote *remote, struct store_job *job, uint64_t at)
{
	const struct remote_link *const link = &remote->link;
	const struct xseg_request *const request = &job->base.request;
	const uint32_t hole = request->flags & XSEG_NO_HOLE ? LIBNBD_CMD_FLAG_NO_HOLE : 0;

	if (link->can_zero)
		return nbd_aio_zero(link->handle, job->step, at, completion(job),
				    hole | durability(link));
	if (request->op == XSEG_DISCARD)
		return nbd_aio_trim(link->handle, job->step, at, completion(job), durability(link));
	if (!remote->zeros)
		remote->zeros = xzalloc(ZEROS_BYTES);
	job->step = (uint32_t)min_u64(job->step, ZEROS_BYTES);
	return nbd_aio_pwrite(link->handle, remote->zeros, job->step, at, completion(job),
			      durability(link));
}

/* A read takes all its blocks in one round trip; a change reads only the block that it splits. */
static int64_t send_fetch(const struct remote_link *link, struct store_job *job, uint64_t at)
{
	const uint64_t skip = at % link->block, left = job->length - job->done;
	const uint64_t whole =
		job->change ? link->block : min_u64(round_up(skip + left, link->block), link->most);

	job->phase = FETCHING;
	job->step = (uint32_t)min_u64(left, whole - skip);
	job->held = xrealloc(job->held, whole, 1);
	return nbd_aio_pread(link->handle, job->held, whole, at - skip, completion(job), 0);
}

static int64_t send_next(struct remote *remote, struct store_job *job)
{
	const struct remote_link *const link = &remote->link;
	const unsigned op = job->base.request.op;
	const uint64_t at = job->offset + job->done, left = job->length - job->done;

	if (op == XSEG_FLUSH)
		return nbd_aio_flush(link->handle, completion(job), 0);
	if (at % link->block || (job->change ? left < link->block : left % link->block))
		return send_fetch(link, job, at);
	job->phase = DIRECT;
	job->step = (uint32_t)min_u64(round_down(left, link->block), link->most);
	if (op == XSEG_READ)
		return nbd_aio_pread(link->handle, job->base.data + job->done, job->step, at,
				     completion(job), 0);
	if (op == XSEG_WRITE)
		return nbd_aio_pwrite(link->handle, job->base.data + job->done, job->step, at,
				      completion(job), durability(link));
	return send_zeroing(remote, job, at);
}

static int64_t send_patched(const struct remote_link *link, struct store_job *job)
{
	const uint64_t at = job->offset + job->done, skip = at % link->block;

	if (job->base.request.op == XSEG_WRITE)
		memcpy((char *)job->held + skip, job->base.data + job->done, job->step);
	else
		memset((char *)job->held + skip, 0, job->step);
	job->phase = STORING;
	return nbd_aio_pwrite(link->handle, job->held, link->block, at - skip, completion(job),
			      durability(link));
}

static bool disconnected(const struct remote *remote)
{
	return nbd_aio_is_dead(remote->link.handle) || nbd_aio_is_closed(remote->link.handle);
}

static void lose(const struct remote *remote, const char *cause)
{
	struct error error;

	error_describe(&error, -ENOTCONN, false, "lost the connection to %s: %s",
		       remote->target->location, cause);
	store_lose(remote->store, &error);
}

static void finish(struct remote *remote, struct store_job *job, int status)
{
	const bool unanswered = status && disconnected(remote);

	if (!unanswered)
		fence_leave(remote->link.fence, job);
	if (unanswered) {
		status = -ENOTCONN;
	} else if (status == -ESHUTDOWN) {
		lose(remote, "the server is shutting down");
		status = -ENOTCONN;
	}
	free(job->held);
	store_finish(job, status);
}

static void proceed(struct remote *remote, struct store_job *job)
{
	int64_t cookie;

	if (job->status) {
		finish(remote, job, job->status);
		return;
	}
	if (job->phase == FETCHING && job->change) {
		cookie = send_patched(&remote->link, job);
	} else {
		if (job->phase == FETCHING)
			memcpy(job->base.data + job->done,
			       (char *)job->held + (job->offset + job->done) % remote->link.block,
			       job->step);
		job->done += job->step;
		if (job->done == job->length) {
			finish(remote, job, 0);
			return;
		}
		cookie = send_next(remote, job);
	}
	if (cookie < 0)
		finish(remote, job, -EIO);
}

static void begin(struct remote *remote, struct store_job *job)
{
	struct loop *const loop = remote->target->host->loop;
	const uint64_t lifts = fence_lifts_at(remote->link.fence, job);

	if (disconnected(remote)) {
		store_finish(job, -ENOTCONN);
	} else if (lifts > loop_now(loop)) {
		cds_list_add_tail(&job->driver_link, &remote->barred);
		if (!remote->bar_lifts.pending || lifts < remote->bar_lifts.due)
			loop_timer_set(loop, &remote->bar_lifts, lifts);
	} else {
		fence_enter(remote->link.fence, job);
		if (send_next(remote, job) < 0)
			finish(remote, job, -EIO);
	}
}

static void retry_barred(struct loop_timer *timer)
{
	struct remote *const remote = container_of(timer, struct remote, bar_lifts);
	struct store_job *job, *next;
	CDS_LIST_HEAD(barred);

	cds_list_splice(&remote->barred, &barred);
	CDS_INIT_LIST_HEAD(&remote->barred);
	cds_list_for_each_entry_safe(job, next, &barred, driver_link)
		begin(remote, job);
	store_stir(remote->store);
}

/* After anything that may have moved libnbd's state machine. */
static void catch_up(struct remote *remote, const char *cause)
{
	struct loop *const loop = remote->target->host->loop;

	for (;;) {
		if (disconnected(remote) && remote->watch.registered) {
			lose(remote, cause);
			loop_unwatch(loop, &remote->watch);
			retry_barred(&remote->bar_lifts);
		}
		if (cds_list_empty(&remote->answered))
			break;
		struct store_job *const job =
			container_of(remote->answered.next, struct store_job, driver_link);

		cds_list_del(&job->driver_link);
		proceed(remote, job);
	}
	if (!remote->watch.registered)
		return;
	const unsigned direction = nbd_aio_get_direction(remote->link.handle);
	const uint32_t events = (direction & LIBNBD_AIO_DIRECTION_READ ? EPOLLIN : 0U) |
				(direction & LIBNBD_AIO_DIRECTION_WRITE ? EPOLLOUT : 0U);
	const int status = loop_watch(loop, &remote->watch, events);

	/* Changing the events of a registered descriptor allocates nothing. */
	xassert(!status);
}

static void ready(struct loop_watch *watch, uint32_t events)
{
	struct remote *const remote = container_of(watch, struct remote, watch);
	struct nbd_handle *const handle = remote->link.handle;
	const uint32_t broken = EPOLLHUP | EPOLLERR;
	struct error cause = { .text = "the server closed it" };
	int status = 0;

	if ((events & (EPOLLIN | broken)) &&
	    (nbd_aio_get_direction(handle) & LIBNBD_AIO_DIRECTION_READ))
		status = nbd_aio_notify_read(handle);
	if (!status && (events & (EPOLLOUT | broken)) &&
	    (nbd_aio_get_direction(handle) & LIBNBD_AIO_DIRECTION_WRITE))
		status = nbd_aio_notify_write(handle);
	if (status)
		error_describe(&cause, -ENOTCONN, false, "%s", remote_link_error());
	catch_up(remote, cause.text);
}

static void end_batch(void *state)
{
	catch_up(state, "it broke while sending");
}

static bool needs_no_command(const struct remote_link *link, unsigned op)
{
	return op == XSEG_INFO || (op == XSEG_FLUSH && !link->can_flush) ||
	       (op == XSEG_DISCARD && !link->can_zero && !link->can_trim);
}

static void submit(void *state, struct store_job *job)
{
	struct remote *const remote = state;

	job->value = job->length;
	store_stir(remote->store);
	if (needs_no_command(&remote->link, job->base.request.op))
		store_finish(job, 0);
	else
		begin(remote, job);
}

static void hang_up(void *state)
{
	struct remote *const remote = state;

	lose(remote, "it did not answer, and this peer is stopping");
	(void)shutdown(remote->link.socket, SHUT_RDWR);
}

static int open_export(const struct store_target *target, struct store_traits *traits, void **state,
		       struct error *error)
{
	struct remote *const remote = xzalloc(sizeof(*remote));

	if (remote_link_open(&remote->link, target, error)) {
		free(remote);
		return error_code(error);
	}
	remote->target = target;
	CDS_INIT_LIST_HEAD(&remote->answered);
	CDS_INIT_LIST_HEAD(&remote->barred);
	remote->bar_lifts.fire = retry_barred;
	*traits = (struct store_traits){ .size = remote->link.size, .block = remote->link.block };
	*state = remote;
	return 0;
}

static int start(void *state, struct store *store)
{
	struct remote *const remote = state;

	remote->store = store;
	remote->watch = (struct loop_watch){ .ready = ready, .fd = remote->link.socket };
	return loop_watch(remote->target->host->loop, &remote->watch, EPOLLIN);
}

static void stop(void *state)
{
	struct remote *const remote = state;

	loop_unwatch(remote->target->host->loop, &remote->watch);
	loop_timer_set(remote->target->host->loop, &remote->bar_lifts, NEVER);
}

static void close_export(void *state)
{
	struct remote *const remote = state;

	remote_link_close(&remote->link);
	free(remote->zeros);
	free(remote);
}

const struct store_driver nbd_driver = {
	.open = open_export,
	.start = start,
	.submit = submit,
	.end_batch = end_batch,
	.hang_up = hang_up,
	.stop = stop,
	.close = close_export,
};
