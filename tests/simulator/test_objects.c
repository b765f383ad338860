/*
 * Seeded runs on plain objects, against a plain model: concurrent requests from flows that
 * share objects, store requests that take effect and complete in any order, store errors, outages
 * and restarts, kills, and changes of policy, budget and shard count. Each read is checked against
 * the model, and so is each recovered pool; each flush against what the store has durably; and
 * every counter after each step.
 */
#include <stdlib.h>
#include <string.h>

#include "cached/shard.h"
#include "tests/simulator/chaos.h"

enum {
	STEPS = 2000,
	DEFAULT_SEEDS = 36,
	OUTSTANDING = 12,
	APPEND_SLACK = 4, /* see append_place() */
};

static const char *const flows[] = { "a:blocks", "a:backup", "b:blocks", "c:blocks" };

struct expectation {
	char bytes[OBJECT_BYTES];
	char unknown[OBJECT_BYTES];	/* a change to it failed */
	uint16_t changed[OBJECT_BYTES]; /* the step at which its last change was answered */
	char writer[OBJECT_BYTES];	/* that change's resource */
	uint8_t writers[OBJECT_BYTES / SECTOR_BYTES]; /* at least those in each sector, as bits */
	uint64_t size;
	bool size_unknown;
};

struct operation {
	struct client_request *request;
	uint16_t step;
	uint64_t first, end; /* the bytes that it reads or changes */
	bool changes;
};

struct run {
	struct chaos chaos; /* write=only occurs in the resource c, where a drop would lose data */
	struct world *world;
	uint16_t step;
	struct expectation model[WORLD_OBJECTS];
	struct operation operations[OUTSTANDING];
};

static uint8_t writer_bit(char resource)
{
	return (uint8_t)bit_at((unsigned)(resource - 'a'));
}

/* The object that a copy reads, else WORLD_OBJECTS. */
static unsigned source_of(const struct client_request *request)
{
	return request->slot.request.op == XSEG_COPY ? (unsigned)(request->data[0] - '0')
						     : WORLD_OBJECTS;
}

/* Requests whose order would matter are never out together, so the model needs no guesses. */
static bool collides(const struct run *run, unsigned object, uint64_t first, uint64_t end,
		     bool changes)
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

static bool is_settled_source(const struct run *run, unsigned source)
{
	const struct expectation *const model = &run->model[source];
	const struct copy *const copy = &numbered(run->world, source)->durable;

	return !collides(run, source, 0, OBJECT_BYTES, false) && !model->size_unknown &&
	       model->size && copy->size == model->size &&
	       !memchr(model->unknown, true, OBJECT_BYTES) &&
	       !memcmp(copy->bytes, model->bytes, OBJECT_BYTES) &&
	       !memcmp(copy->bytes, numbered(run->world, source)->current.bytes, OBJECT_BYTES) &&
	       copy->size == numbered(run->world, source)->current.size;
}

/* Whether the model can say what the operation will do. A copy's source is `object ^ 1`. */
static bool is_predictable(const struct run *run, enum xseg_op op, const char *flow,
			   unsigned object, uint64_t length)
{
	const struct expectation *const model = &run->model[object];

	if (run->chaos.scratch && flow[0] == 'c' &&
	    (op == XSEG_DROP || op == XSEG_DISCARD || op == XSEG_COPY))
		return false;
	if (op == XSEG_APPEND)
		return !model->size_unknown && model->size + APPEND_SLACK * length <= OBJECT_BYTES;
	return op != XSEG_COPY || is_settled_source(run, object ^ 1);
}

static void randomise(struct run *run, struct client_request *request)
{
	const enum xseg_op op = request->slot.request.op;

	chaos_decorate(run->world, &request->slot.request);
	if (op != XSEG_READ && request->data)
		chaos_noise(run->world, request->data, request->slot.request.length);
	if (op == XSEG_COPY && request->data)
		request->data[0] = (char)('0' + (request->object ^ 1));
}

static void start_operation(struct run *run, struct operation *operation)
{
	const enum xseg_op op = (enum xseg_op)(
		world_below(run->world, 4)
			? PICK(run->world, XSEG_READ, XSEG_WRITE)
			: PICK(run->world, XSEG_ZERO, XSEG_ZERO, XSEG_DISCARD, XSEG_PREFETCH,
			       XSEG_PREFETCH, XSEG_FLUSH, XSEG_FLUSH, XSEG_DROP, XSEG_INFO,
			       XSEG_INFO, XSEG_APPEND, XSEG_APPEND, XSEG_DELETE, XSEG_COPY));
	const char *const flow = flows[world_below(run->world, ARRAY_SIZE(flows))];
	const unsigned object = (unsigned)world_below(run->world, WORLD_OBJECTS);
	const bool whole =
		op == XSEG_DELETE || op == XSEG_COPY || op == XSEG_INFO || op == XSEG_APPEND;
	const bool of_flow = op == XSEG_FLUSH || op == XSEG_DROP;
	uint64_t first, end;

	chaos_range(run->world, OBJECT_BYTES, &first, &end);
	if (op != XSEG_ZERO && op != XSEG_DISCARD)
		end = min_u64(end, round_down(first, XSEG_WINDOW) + XSEG_WINDOW);
	*operation = (struct operation){
		.step = run->step,
		.first = whole ? 0 : first,
		.end = whole				? OBJECT_BYTES
		       : of_flow || op == XSEG_PREFETCH ? 0
							: end,
		.changes = op != XSEG_READ && op != XSEG_INFO,
	};
	if (collides(run, object, operation->first, operation->end, operation->changes) ||
	    !is_predictable(run, op, flow, object, end - first))
		return;
	const uint64_t length = op == XSEG_COPY				  ? 1
				: of_flow || (whole && op != XSEG_APPEND) ? 0
									  : end - first;
	struct client_request *const request = operation->request =
		world_request(run->world, flow, op, of_flow ? -1 : (int)object,
			      whole || of_flow ? 0 : first, length);

	randomise(run, request);
	world_submit(run->world, request);
}

/* This loop and the next have a fixed length and no branch, so that they are vectorised. */
static bool sector_differs(const struct expectation *model, uint64_t sector, const char *bytes)
{
	const char *const expected = model->bytes + sector, *const unknown =
								    model->unknown + sector;
	char wrong = 0;

	for (size_t i = 0; i < SECTOR_BYTES; i++)
		wrong |= (char)((expected[i] != bytes[i]) & !unknown[i]);
	return wrong;
}

static bool sector_is_owed(const struct expectation *model, uint64_t sector, char resource,
			   uint16_t step)
{
	const char *const writer = model->writer + sector;
	const uint16_t *const changed = model->changed + sector;
	char owed = 0;

	for (size_t i = 0; i < SECTOR_BYTES; i++)
		owed |= (char)((writer[i] == resource) & (changed[i] < step));
	return owed;
}

static void require_equal(const struct expectation *model, uint64_t first, uint64_t end,
			  const char *bytes)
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

/* A kill between the reservation of a place and its note in the memo leaves that place empty. */
static uint64_t append_place(const struct run *run, const struct client_request *append)
{
	const uint64_t size = run->model[append->object].size, memo = append->slot.memo;
	const uint64_t place = memo ? memo & (UINT64_MAX >> 1) : size;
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

static void check_answer(struct run *run, const struct operation *operation)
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

/* If the sector has all of what a change that is under way does to it, so does `expected` now. */
static void allow_change(const struct run *run, const struct operation *operation, uint64_t sector,
			 const char *bytes, char *expected)
{
	static const char zeros[SECTOR_BYTES];
	const struct client_request *const request = operation->request;
	const bool appends = request->slot.request.op == XSEG_APPEND;
	const uint64_t start = appends ? append_place(run, request) : operation->first;
	const uint64_t stop = appends ? start + request->slot.request.length : operation->end;
	const uint64_t first = max_u64(start, sector), end = min_u64(stop, sector + SECTOR_BYTES);

	if (first >= end)
		return;
	const char *const new = source_of(request) < WORLD_OBJECTS
					? run->model[source_of(request)].bytes + first
				: request->data ? request->data + (first - start)
						: zeros;

	if (!memcmp(bytes + (first - sector), new, end - first))
		memcpy(expected + (first - sector), new, end - first);
}

static void require_old_or_new(const struct run *run, unsigned object, uint64_t sector,
			       const char *bytes)
{
	const struct expectation *const model = &run->model[object];
	char expected[SECTOR_BYTES];

	if (sector >= OBJECT_BYTES || !memcmp(model->bytes + sector, bytes, SECTOR_BYTES))
		return;
	memcpy(expected, model->bytes + sector, SECTOR_BYTES);
	for (const struct operation *operation = run->operations;
	     operation < run->operations + OUTSTANDING; operation++)
		if (operation->request && operation->request->object == object &&
		    operation->changes)
			allow_change(run, operation, sector, bytes, expected);
	for (size_t at = 0; at < SECTOR_BYTES; at++)
		if (expected[at] != bytes[at] && !model->unknown[sector + at])
			ck_abort_msg("after a kill, byte %zu of object %u is neither old nor new",
				     (size_t)sector + at, object);
}

static void inspect(void *context)
{
	const struct run *const run = context;
	const struct pool *const pool = &run->world->cache->pool;

	for (uint32_t page = 0; page < pool->pages.end; page++) {
		const struct tag tag = pool_tag(pool, page);

		for_each_bit(sector, tag.valid)
			require_old_or_new(
				run, (unsigned)(*pool_owner(pool, tag.owner)->name - '0'),
				(uint64_t)tag.number * BUCKET_BYTES + sector * SECTOR_BYTES,
				pool_data(pool, page) + sector * SECTOR_BYTES);
	}
}

/* Returns how many are still out. */
static unsigned collect(struct run *run)
{
	unsigned out = 0;

	for (struct operation *operation = run->operations;
	     operation < run->operations + OUTSTANDING; operation++) {
		if (operation->request && !operation->request->awaited) {
			check_answer(run, operation);
			world_release(operation->request);
			operation->request = NULL;
		}
		out += operation->request != NULL;
	}
	return out;
}

static void take_step(struct run *run)
{
	struct world *const world = run->world;
	struct operation *const operation = &run->operations[world_below(world, OUTSTANDING)];

	if (world_below(world, 100) < 38 && !operation->request)
		start_operation(run, operation);
	else
		chaos_step(&run->chaos);
	if (world_below(world, 4))
		world_run(world);
}

/* With a healthy store everything ends, reaches the store, and leaves nothing behind. */
static void drain(struct run *run)
{
	struct world *const world = run->world;

	chaos_calm(&run->chaos);
	require(!collect(run));
	for (unsigned i = 0; i < ARRAY_SIZE(flows); i++)
		world_set(world, flows[i], "write=back");
	for (unsigned i = 0; i < ARRAY_SIZE(flows); i++) {
		const struct client_request *const drop =
			world_submit(world, world_request(world, flows[i], XSEG_DROP, -1, 0, 0));

		world_settle(world);
		require(!drop->awaited && !drop->status);
	}
	for (unsigned object = 0; object < WORLD_OBJECTS; object++) {
		const struct expectation *const model = &run->model[object];

		require_equal(model, 0, OBJECT_BYTES, numbered(world, object)->durable.bytes);
		require(model->size_unknown ||
			model->size == numbered(world, object)->durable.size);
	}
}

struct outcome run_objects(int seed)
{
	struct run *const run = xzalloc(sizeof(*run));

	chaos_begin(&run->chaos, seed, "a b c a:blocks a:backup *");
	run->chaos.scratch = seed % 4 ? NULL : "c:blocks";
	run->world = run->chaos.world;
	run->world->inspect = inspect;
	run->world->context = run;
	for (run->step = 1; run->step <= STEPS; run->step++) {
		take_step(run);
		collect(run);
		world_check(run->world);
	}
	drain(run);
	const struct outcome outcome = chaos_end(&run->chaos);

	free(run);
	return outcome;
}

START_TEST(seed)
{
	run_objects(_i);
}
END_TEST

UNIT_CASE(objects)
{
	chaos_add_seeds(tests, seed, DEFAULT_SEEDS);
}
