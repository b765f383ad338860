#include <stdlib.h>

#include <flowcache.h>

#include "tests/stress/route.h"

#define BUFFER_BYTES (REQUEST_SECTORS * SECTOR)

struct link {
	struct flowcache *connection;
	struct flowcache_volume *volume;
};

static void close_link(void *context)
{
	struct link *const link = context;

	flowcache_disconnect(link->connection);
	free(link);
}

static void *open_link(const char *name, struct request *requests, unsigned depth)
{
	struct link *const link = calloc(1, sizeof(*link));

	if (!link)
		give_up("out of memory");
	if (flowcache_connect(NULL, depth, depth * BUFFER_BYTES, &link->connection) ||
	    flowcache_volume_open(link->connection, name, &link->volume, NULL, NULL)) {
		close_link(link);
		return NULL;
	}
	for (unsigned i = 0; i < depth; i++)
		if (!(requests[i].data = flowcache_buffer_alloc(link->connection, BUFFER_BYTES)))
			give_up("no buffer: %s", flowcache_error());
	return link;
}

static void done(void *context, int64_t result)
{
	struct request *const request = context;

	request->state = result ? FAILED : SUCCEEDED;
	request->error = (int)-result;
}

static void send_request(void *context, struct request *request)
{
	struct flowcache_volume *const volume = ((struct link *)context)->volume;
	const uint64_t length = request->count * SECTOR, offset = request->first * SECTOR;
	const struct flowcache_options options = { .flags = (request->fua ? FLOWCACHE_FUA : 0U) |
							    (request->no_hole ? FLOWCACHE_NO_HOLE
									      : 0U) };
	int64_t status;

	if (request->kind == READ)
		status = flowcache_volume_read(volume, request->data, length, offset, NULL, done,
					       request);
	else if (request->kind == WRITE)
		status = flowcache_volume_write(volume, request->data, length, offset, &options,
						done, request);
	else if (request->kind == ZERO)
		status = flowcache_volume_zero(volume, length, offset, &options, done, request);
	else
		status = flowcache_volume_flush(volume, done, request);
	if (status)
		done(request, status);
}

static bool wait_a_moment(void *context)
{
	(void)flowcache_wait(((struct link *)context)->connection, 100);
	return true;
}

const struct route library_route = { open_link, send_request, wait_a_moment, close_link };
