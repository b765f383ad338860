/* The fake store, which also holds the engine to its side of peers/store/store.h. */
#include <string.h>

#include "tests/unit/cached/world.h"

struct fake_store *store_of(struct world *world, unsigned object)
{
	return &world->stores[object >= HOME_OBJECTS];
}

void store_put(struct world *world, unsigned object, char byte)
{
	memset(world->current[object].bytes, byte, OBJECT_BYTES);
	world->current[object].size = OBJECT_BYTES;
	world->current[object].exists = true;
	world->durable[object] = world->current[object];
}

static void copy_all(struct copy *to, const struct copy *from, unsigned store)
{
	for (unsigned object = 0; object < WORLD_OBJECTS; object++)
		if ((object >= HOME_OBJECTS) == store)
			to[object] = from[object];
}

void store_restart(struct world *world, unsigned store)
{
	copy_all(world->current, world->durable, store);
	world->stores[store].incarnation++;
}

static bool is_change(const struct xseg_request *request)
{
	return request->op != XSEG_READ && request->op != XSEG_INFO && request->op != XSEG_FLUSH;
}

static bool is_whole(const struct xseg_request *request)
{
	return request->op == XSEG_DELETE || request->op == XSEG_COPY ||
	       (request->flags & XSEG_WHOLE);
}

static bool share_a_page(const struct xseg_request *a, const struct xseg_request *b)
{
	return a->name[0] == b->name[0] &&
	       (is_whole(a) || is_whole(b) ||
		(a->offset / BUCKET_BYTES <= (b->offset + b->length - 1) / BUCKET_BYTES &&
		 b->offset / BUCKET_BYTES <= (a->offset + a->length - 1) / BUCKET_BYTES));
}

static void require_no_race(const struct world *world, const struct pending *change)
{
	for (const struct pending *other = world->pending;
	     other < world->pending + world->pending_count; other++)
		require(other == change || !is_change(&other->request) ||
			!share_a_page(&other->request, &change->request));
}

static int change(struct world *world, struct copy *object, const struct pending *pending)
{
	const struct xseg_request *const request = &pending->request;

	require_no_race(world, pending);
	if (request->op == XSEG_COPY) {
		const struct copy *const source = &world->current[pending->data[0] - '0'];

		if (!source->exists)
			return -ENOENT;
		*object = *source;
	} else if (is_whole(request)) {
		memset(object, 0, sizeof(*object));
	} else if (request->op == XSEG_WRITE) {
		require(request->length && request->offset + request->length <= OBJECT_BYTES);
		memcpy(object->bytes + request->offset, pending->data, request->length);
		object->size = max_u64(object->size, request->offset + request->length);
		object->exists = true;
	} else {
		memset(object->bytes + request->offset, 0, request->length);
	}
	return 0;
}

static void look(const struct copy *object, struct pending *pending)
{
	const struct xseg_request *const request = &pending->request;

	if (request->op == XSEG_INFO) {
		pending->status = object->exists ? 0 : -ENOENT;
		pending->value = object->size;
		return;
	}
	pending->value = min_u64(request->length, excess(object->size, request->offset));
	memset(pending->data, 0xee, request->length);
	if (pending->value)
		memcpy(pending->data, object->bytes + request->offset, pending->value);
}

void store_perform(struct world *world, unsigned index)
{
	struct pending *const pending = &world->pending[index];
	const struct xseg_request *const request = &pending->request;
	struct fake_store *const store = &world->stores[request->store];

	if (pending->performed)
		return;
	pending->performed = true;
	pending->value = store->incarnation;
	if (request->op == XSEG_FLUSH) {
		store->syncs++;
		if ((pending->status = store->sync_error))
			store_restart(world, (unsigned)request->store);
		else
			copy_all(world->durable, world->current, (unsigned)request->store);
		return;
	}
	struct copy *const object = &world->current[request->name[0] - '0'];

	if (is_change(request)) {
		store->writes++;
		store->bytes_written += request->op == XSEG_WRITE ? request->length : 0;
		pending->status =
			store->write_error ? store->write_error : change(world, object, pending);
	} else if (!(pending->status = store->read_error)) {
		store->reads++;
		store->bytes_read += request->length;
		look(object, pending);
	}
}

void store_answer(struct world *world, unsigned index)
{
	store_perform(world, index);
	const struct pending answered = world->pending[index];

	memmove(world->pending + index, world->pending + index + 1,
		(--world->pending_count - index) * sizeof(answered));
	shard_complete(answered.transfer, answered.status, answered.value);
	for (unsigned i = 0; i < world->shard_count; i++)
		world->seats[i].next_run = 0;
}
