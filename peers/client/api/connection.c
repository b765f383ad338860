/* Connecting, buffers, and the two ways to wait for completions. */
#include "peers/client/api/connection.h"

#include <stdlib.h>

#include "peers/client/api/task.h"
#include "peers/runtime/board.h"
#include "peers/runtime/clock.h"
#include "peers/runtime/instance.h"

/* Two chunks of a copy, and pages beside them that such chunks cannot take from opens. */
#define RESERVE_BYTES (160 * KIB)

_Static_assert(FLOWCACHE_DEPTH_MAX == XSEG_DEPTH_MAX && FLOWCACHE_NAME_MAX == XSEG_NAME_MAX &&
		       FLOWCACHE_OBJECT_MAX == XSEG_OBJECT_MAX &&
		       FLOWCACHE_APPEND_MAX == XSEG_WINDOW,
	       "the public limits are the segment's");

struct error *last_error(void)
{
	static _Thread_local struct error error;

	return &error;
}

const char *flowcache_error(void)
{
	return last_error()->text;
}

void handle_init(struct handle *handle, struct flowcache *connection,
		 void (*destroy)(struct handle *handle))
{
	*handle = (struct handle){ .connection = connection, .destroy = destroy };
	cds_list_add(&handle->link, &connection->handles);
}

int handle_close(struct handle *handle)
{
	if (handle->tasks)
		return error_set(last_error(), -EBUSY, "cannot close with %u requests outstanding",
				 handle->tasks);
	cds_list_del(&handle->link);
	handle->destroy(handle);
	return 0;
}

/* A crash leaves the segment behind, and a request sent to it would wait for the next `up`. */
static bool anyone_alive(const struct xseg *segment)
{
	for (enum role role = 0; role < ROLE_COUNT; role++)
		if (xseg_held(segment, role_key(role)))
			return !xseg_ended(segment);
	return false;
}

static int join(struct flowcache *connection, const char *directory, unsigned depth,
		size_t buffer_bytes, struct error *error)
{
	struct instance instance;

	if (instance_open(&instance, directory, false, error) ||
	    instance_connect(&instance, &connection->segment, error))
		return error_code(error);
	if (!anyone_alive(connection->segment))
		return error_set(error, -ENOENT,
				 "the instance in %s has crashed; recover it with 'flowcache up'",
				 instance.directory);
	/* The extra slots are for the pieces of long requests, and for readahead. */
	if (client_open(&connection->client, connection->segment,
			(unsigned)min_u64(max_u64(2 * (uint64_t)depth, 16), XSEG_DEPTH_MAX),
			RESERVE_BYTES + buffer_bytes, error))
		return error_code(error);
	void *const reserve = client_buffer_take(&connection->client, RESERVE_BYTES);

	xassert(reserve == connection->client.buffers.base);
	xarena_init(&connection->reserve, reserve, RESERVE_BYTES);
	tasks_create(connection, depth);
	return 0;
}

int flowcache_connect(const char *directory, unsigned depth, size_t buffer_bytes,
		      struct flowcache **connection)
{
	if (depth > FLOWCACHE_DEPTH_MAX || buffer_bytes > FLOWCACHE_BUFFER_MAX)
		return error_set(last_error(), -EINVAL,
				 "a connection has a depth of at most %d, and %d MiB of buffers",
				 FLOWCACHE_DEPTH_MAX, (int)(FLOWCACHE_BUFFER_MAX / MIB));
	struct flowcache *const made = xzalloc(sizeof(*made));

	CDS_INIT_LIST_HEAD(&made->handles);
	const int status =
		join(made, directory, depth ? depth : FLOWCACHE_DEPTH_DEFAULT,
		     buffer_bytes ? buffer_bytes : FLOWCACHE_BUFFER_DEFAULT, last_error());

	if (status)
		flowcache_disconnect(made);
	else
		*connection = made;
	return status;
}

void flowcache_disconnect(struct flowcache *connection)
{
	struct handle *handle, *next;

	if (!connection)
		return;
	xassert(!connection->delivering);
	/* The port first: a volume must not look unused while requests for it can still arrive. */
	client_close(&connection->client);
	cds_list_for_each_entry_safe(handle, next, &connection->handles, link)
		handle->destroy(handle);
	xarena_destroy(&connection->reserve);
	xseg_close(connection->segment);
	free(connection->tasks);
	free(connection);
}

void *flowcache_buffer_alloc(struct flowcache *connection, size_t bytes)
{
	void *const buffer = client_buffer_take(&connection->client, bytes);

	if (!buffer)
		(void)error_set(last_error(), -ENOBUFS,
				"the connection has no room for a buffer of %zu bytes", bytes);
	return buffer;
}

int flowcache_buffer_free(struct flowcache *connection, void *buffer)
{
	if (!buffer)
		return 0;
	if (buffer == connection->reserve.base || !xarena_owns(&connection->client.buffers, buffer))
		return error_set(last_error(), -EINVAL,
				 "that is not an allocated buffer of this connection");
	client_buffer_give(&connection->client, buffer);
	return 0;
}

int connection_check_data(const struct flowcache *connection, const void *data, size_t length)
{
	if (likely(client_can_reach(&connection->client, data, length) &&
		   (const char *)data >= connection->reserve.base + RESERVE_BYTES) ||
	    !length)
		return 0;
	return error_set(last_error(), -EFAULT,
			 "the data is not in a buffer from flowcache_buffer_alloc()");
}

int connection_check_may_wait(const struct flowcache *connection)
{
	if (likely(!connection->delivering))
		return 0;
	return error_set(last_error(), -EDEADLK, "a callback cannot wait for requests");
}

/* From now on any reply makes the descriptor readable, whenever its request was submitted. */
static void arm(struct flowcache *connection)
{
	if (!xseg_port_arm(connection->client.port))
		xseg_port_ring(connection->client.port);
}

static uint64_t begin_delivery(struct flowcache *connection)
{
	connection->delivering = true;
	if (connection->watched)
		xseg_port_disarm(connection->client.port);
	return connection->completed;
}

static int end_delivery(struct flowcache *connection, uint64_t completed_before)
{
	connection->delivering = false;
	if (connection->watched)
		arm(connection);
	return (int)min_u64(connection->completed - completed_before, INT_MAX);
}

/* The reply to readahead frees a slot without a word to the tasks that want one. */
static void use_free_slots(struct flowcache *connection)
{
	tasks_send(connection);
	xseg_port_publish(connection->client.port);
}

int flowcache_fd(struct flowcache *connection)
{
	if (!connection->watched && !connection->delivering)
		arm(connection);
	connection->watched = true;
	return xseg_port_fd(connection->client.port);
}

int flowcache_process(struct flowcache *connection)
{
	if (connection_check_may_wait(connection))
		return -EDEADLK;
	const uint64_t before = begin_delivery(connection);

	if (connection->watched)
		xseg_port_silence(connection->client.port);
	xseg_port_reap(connection->client.port);
	use_free_slots(connection);
	return end_delivery(connection, before);
}

int flowcache_wait(struct flowcache *connection, int timeout_ms)
{
	if (connection_check_may_wait(connection))
		return -EDEADLK;
	uint64_t timeout = timeout_ms < 0 ? NEVER : (uint64_t)timeout_ms * MILLISECOND;
	const uint64_t deadline = clock_deadline(timeout);
	const uint64_t before = begin_delivery(connection);
	int replies = 0;

	/* A reply may be for a piece, and complete nothing. */
	while (connection->outstanding) {
		replies = client_wait(&connection->client, timeout);
		use_free_slots(connection);
		if (replies <= 0 || connection->completed != before)
			break;
		if (deadline != NEVER && !(timeout = excess(deadline, clock_now())))
			break;
	}
	const int completed = end_delivery(connection, before);

	return replies < 0 ? error_with(last_error(), replies, "the wait ended early") : completed;
}
