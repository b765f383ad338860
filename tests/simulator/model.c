/* What each answer on a plain object must be, and what it makes of the model. */
#include <string.h>

#include "tests/simulator/objects.h"

static uint8_t writer_bit(char resource)
{
	return (uint8_t)bit_at((unsigned)(resource - 'a'));
}

unsigned source_of(const struct client_request *request)
{
	return request->slot.request.op == XSEG_COPY ? (unsigned)(request->data[0] - '0')
						     : WORLD_OBJECTS;
}

bool collides(const struct run *run, unsigned object, uint64_t first, uint64_t end, bool changes)
{
	for (const struct operation *other = run->operations; other < run->operations + OUTSTANDING;
	     other++) {
		if (!other->request)
			continue;
		if (changes && source_of(other->request) == object)
			return true;
		if (other->request->object == object && (changes || other->changes) &&
		    other->first < end && first < other->end)
			return true;
	}
	return false;
}

/* This loop and the next have a fixed length and no branch, so that they are vectorised. */
bool sector_differs(const struct expectation *model, uint64_t sector, const char *bytes)
{
	const char *const expected = model->bytes + sector, *const unknown =
								    model->unknown + sector;
	uint8_t wrong = 0;

	for (size_t i = 0; i < SECTOR_BYTES; i++)
		wrong |= (uint8_t)((expected[i] != bytes[i]) & !unknown[i]);
	return wrong;
}

static bool sector_is_owed(const struct expectation *model, uint64_t sector, char resource,
			   uint16_t step)
{
	const char *const writer = model->writer + sector;
	const uint16_t *const changed = model->changed + sector;
	uint8_t owed = 0;

	for (size_t i = 0; i < SECTOR_BYTES; i++)
		owed |= (uint8_t)((writer[i] == resource) & (changed[i] < step));
	return owed;
}

void require_equal(const struct expectation *model, uint64_t first, uint64_t end, const char *bytes)
{
	if (!memcmp(model->bytes + first, bytes, end - first))
		return;
	for (uint64_t at = first; at < end; at++) {
		while (end - at > SECTOR_BYTES && !sector_differs(model, at, bytes + (at - first)))
			at += SECTOR_BYTES;
		if (!model->unknown[at] && model->bytes[at] != bytes[at - first])
			ck_abort_msg("wrong data at byte %zu", (size_t)at);
	}
}

static void check_flush(const struct run *run, const struct operation *flush)
{
	const char resource = flush->request->slot.names.resource[0];

	for (unsigned object = 0; object < WORLD_OBJECTS; object++) {
		const struct expectation *const model = &run->model[object];
		const char *const durable = numbered(run->world, object)->durable.bytes;

		for (uint64_t sector = 0; sector < OBJECT_BYTES; sector += SECTOR_BYTES) {
			if (!(model->writers[sector / SECTOR_BYTES] & writer_bit(resource)) ||
			    !sector_differs(model, sector, durable + sector) ||
			    !sector_is_owed(model, sector, resource, flush->step))
				continue;
			for (uint64_t at = sector; at < sector + SECTOR_BYTES; at++)
				if (model->bytes[at] != durable[at] && !model->unknown[at] &&
				    model->writer[at] == resource &&
				    model->changed[at] < flush->step &&
				    !collides(run, object, at, at + 1, false))
					ck_abort_msg(
						"a flush has left byte %zu of object %u behind",
						(size_t)at, object);
		}
	}
}

static bool may_be_scratch(const struct run *run, const struct client_request *request)
{
	return run->chaos.scratch && request->slot.names.resource[0] == 'c';
}

static void note_writer(struct expectation *model, uint64_t first, uint64_t end, char resource,
			uint16_t step)
{
	memset(model->writer + first, resource, end - first);
	for (uint64_t at = first, next; at < end; at = next) {
		uint16_t *const changed = model->changed + at;

		next = min_u64(round_down(at, SECTOR_BYTES) + SECTOR_BYTES, end);
		if (next - at == SECTOR_BYTES) {
			model->writers[at / SECTOR_BYTES] = 0;
			for (size_t i = 0; i < SECTOR_BYTES; i++)
				changed[i] = step;
		} else {
			for (size_t i = 0; i < next - at; i++)
				changed[i] = step;
		}
		model->writers[at / SECTOR_BYTES] |= writer_bit(resource);
	}
}

uint64_t append_place(const struct run *run, const struct client_request *append)
{
	const uint64_t size = run->model[append->object].size, memo = append->slot.memo;
	const uint64_t place = memo ? memo % (2 * XSEG_OBJECT_MAX) : size;
	const uint32_t length = append->slot.request.length;

	require(place >= size && (place - size) % length == 0 &&
		(place - size) / length <= append->cuts && place + length <= OBJECT_BYTES);
	return place;
}

static void record_change(struct run *run, const struct operation *operation)
{
	const struct client_request *const request = operation->request;
	const struct xseg_request *const asked = &request->slot.request;
	struct expectation *const model = &run->model[request->object];
	const bool appends = asked->op == XSEG_APPEND;
	const uint64_t first = appends ? append_place(run, request) : operation->first;
	const uint64_t length = appends ? asked->length : operation->end - first;

	require(!appends || request->status || request->value == first);
	if (asked->op == XSEG_COPY)
		memcpy(model->bytes, run->model[source_of(request)].bytes, length);
	else if (request->data)
		memcpy(model->bytes + first, request->data, length);
	else
		memset(model->bytes + first, 0, length);
	memset(model->unknown + first, request->status != 0, length);
	/* One that has given its place back may have had any of these. */
	if (appends && request->status)
		memset(model->unknown + first, true,
		       min_u64((request->cuts + 1) * length, OBJECT_BYTES - first));
	note_writer(model, first, first + length, request->slot.names.resource[0], run->step);
	if (asked->op == XSEG_DELETE || asked->op == XSEG_COPY) {
		model->size = asked->op == XSEG_COPY ? run->model[source_of(request)].size : 0;
		model->size_unknown = false;
	} else {
		model->size = max_u64(model->size, first + length);
	}
	/* Zeroing may or may not make an object longer. */
	model->size_unknown |=
		request->status || asked->op == XSEG_ZERO || asked->op == XSEG_DISCARD;
	if (!request->status && (asked->flags & XSEG_FUA) && !may_be_scratch(run, request))
		require_equal(model, first, first + length,
			      numbered(run->world, request->object)->durable.bytes + first);
}

void model_answer(struct run *run, const struct operation *operation)
{
	const struct client_request *const request = operation->request;
	const struct expectation *const model = &run->model[request->object];
	const enum xseg_op op = request->slot.request.op;

	require(!request->status || run->chaos.faults ||
		(request->status == -ENOENT && op == XSEG_INFO) ||
		(request->status == -ENOSPC && operation->changes && operation->end));
	if (op == XSEG_READ && !request->status)
		require_equal(model, operation->first, operation->end, request->data);
	else if (op == XSEG_INFO && !model->size_unknown &&
		 (!request->status || request->status == -ENOENT))
		require(request->value == model->size && !request->status == (model->size > 0));
	else if ((op == XSEG_FLUSH || op == XSEG_DROP) && !request->status &&
		 !may_be_scratch(run, request))
		check_flush(run, operation);
	else if (operation->changes && operation->end)
		record_change(run, operation);
}
