#include <errno.h>
#include <libnbd.h>
#include <stdlib.h>

#include "tests/stress/route.h"

struct link {
	struct nbd_handle *handle;
	_Alignas(8) char buffers[][REQUEST_SECTORS * SECTOR];
};

static void close_link(void *context)
{
	struct link *const link = context;

	nbd_close(link->handle);
	free(link);
}

static void *open_link(const char *uri, struct request *requests, unsigned depth)
{
	struct link *const link = malloc(sizeof(*link) + depth * sizeof(link->buffers[0]));

	if (!link || !(link->handle = nbd_create()))
		give_up("out of memory");
	if (nbd_connect_uri(link->handle, uri)) {
		close_link(link);
		return NULL;
	}
	for (unsigned i = 0; i < depth; i++)
		requests[i].data = link->buffers[i];
	return link;
}

/* ENOTCONN is libnbd's own; a server that is stopping says ESHUTDOWN. */
static void conclude(struct request *request, int error)
{
	request->error = error;
	request->state = !error					   ? SUCCEEDED
			 : error == ENOTCONN || error == ESHUTDOWN ? DROPPED
								   : FAILED;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): libnbd chooses the type. */
static int done(void *request, int *error)
{
	conclude(request, *error);
	return 1;
}

static bool connected(struct nbd_handle *handle)
{
	return !nbd_aio_is_dead(handle) && !nbd_aio_is_closed(handle);
}

static void send_request(void *context, struct request *request)
{
	struct nbd_handle *const handle = ((struct link *)context)->handle;
	const uint64_t length = request->count * SECTOR, offset = request->first * SECTOR;
	const nbd_completion_callback then = { .callback = done, .user_data = request };
	const uint32_t flags = (request->fua ? LIBNBD_CMD_FLAG_FUA : 0U) |
			       (request->no_hole ? LIBNBD_CMD_FLAG_NO_HOLE : 0U);
	int64_t cookie;

	if (request->kind == READ)
		cookie = nbd_aio_pread(handle, request->data, length, offset, then, 0);
	else if (request->kind == WRITE)
		cookie = nbd_aio_pwrite(handle, request->data, length, offset, then, flags);
	else if (request->kind == ZERO)
		cookie = nbd_aio_zero(handle, length, offset, then, flags);
	else
		cookie = nbd_aio_flush(handle, then, 0);
	if (cookie < 0)
		conclude(request, connected(handle) ? EINVAL : ENOTCONN);
}

static bool wait_a_moment(void *context)
{
	struct nbd_handle *const handle = ((struct link *)context)->handle;

	if (nbd_aio_in_flight(handle) > 0)
		(void)nbd_poll(handle, 100);
	return connected(handle);
}

const struct route nbd_route = { open_link, send_request, wait_a_moment, close_link };
