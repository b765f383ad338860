/*
 * Seeded runs of everything at once, against a plain model: concurrent requests from flows that
 * share objects, store requests that take effect and complete in any order, store errors, outages
 * and restarts, kills, and changes of policy, budget and shard count. Each read is checked against
 * the model, each flush against what the store has durably, and every counter after each step.
 *
 * FLOWCACHE_SEEDS=FIRST-LAST chooses other seeds.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "cached/shard.h"
#include "tests/unit/cached/world.h"
#include "xtypes/xhash.h"

enum {
	STEPS = 2500,
	DEFAULT_SEEDS = 60,
	OUTSTANDING = 12
};

static const char *const flows[] = { "a:blocks", "a:backup", "b:blocks", "c:blocks" };

struct expectation {
	char bytes[OBJECT_BYTES];
	bool unknown[OBJECT_BYTES];	/* a change to it failed */
	uint16_t changed[OBJECT_BYTES]; /* the step at which its last change was answered */
	char writer[OBJECT_BYTES];	/* that change's resource */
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
	struct world *world;
	uint64_t random;
	uint16_t step;
	bool scratch; /* write=only occurs in the resource c, where a drop would lose data */
	bool faults;
	struct expectation model[WORLD_OBJECTS];
	struct operation operations[OUTSTANDING];
};

static uint64_t below(struct run *run, uint64_t bound)
{
	return xrandom(&run->random) % bound;
}

#define PICK(run, ...)                                                                             \
	({                                                                                         \
		const int choices[] = { __VA_ARGS__ };                                             \
		choices[below(run, ARRAY_SIZE(choices))];                                          \
	})

static const char *pick_word(struct run *run, const char *words, char *out, size_t size)
{
	unsigned count = 1;

	for (const char *at = words; *at; at++)
		count += *at == ' ';
	for (uint64_t skip = below(run, count); skip; skip--)
		words = strchr(words, ' ') + 1;
	format_into(out, size, "%.*s", (int)strcspn(words, " "), words);
	return out;
}

static void change_policy(struct run *run)
{
	static const char *const settings[] = {
		"write=back write=back write=through write=around",
		"read=fill read=fill read=nofill",
		"limit=none limit=none limit=0 limit=8K limit=64K limit=400K",
		"objects=none objects=1 objects=2",
		"reserve=0 reserve=8K weight=1 weight=100 weight=10000",
		"dirty-threshold=0 dirty-threshold=25% dirty-threshold=100%",
		"dirty-limit=4K dirty-limit=75% dirty-limit=100%",
		"dirty-age=0 dirty-age=50ms dirty-age=1h",
		"full=wait full=wait full=bypass full=fail",
		"eviction=auto eviction=lru eviction=fifo eviction=slru:1:2:3",
		"readahead=auto readahead=0 readahead=128K",
		"bypass-larger=none bypass-larger=16K bypass-sequential=none bypass-sequential=64K",
		"ttl=none ttl=none ttl=30ms",
		"iops=none iops=none iops=500 bandwidth=none bandwidth=none bandwidth=20M",
	};
	char flow[16], setting[40];

	pick_word(run, "a b c a:blocks a:backup *", flow, sizeof(flow));
	pick_word(run, settings[below(run, ARRAY_SIZE(settings))], setting, sizeof(setting));
	if (run->scratch && !below(run, 5))
		world_set(run->world, "c:blocks", below(run, 3) ? "write=only" : "write=back");
	else
		world_set(run->world, flow, setting);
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

static void pick_range(struct run *run, bool windowed, uint64_t *first, uint64_t *end)
{
	const uint64_t unit = (uint64_t)PICK(run, 1, 512, 512, 4096, 4096);
	const uint64_t longest = (uint64_t)PICK(run, 600, 4096, 4096, 20000, 300000);

	/* Half of them go to a few buckets, where they meet. */
	*first = round_down(below(run, below(run, 2) ? OBJECT_BYTES : 24 * KIB), unit);
	*end = min_u64(*first + round_up(below(run, longest) + 1, unit), OBJECT_BYTES);
	if (windowed)
		*end = min_u64(*end, round_down(*first, XSEG_WINDOW) + XSEG_WINDOW);
}

static bool is_settled_source(const struct run *run, unsigned source)
{
	const struct expectation *const model = &run->model[source];
	const struct copy *const copy = &run->world->durable[source];

	return !collides(run, source, 0, OBJECT_BYTES, false) && !model->size_unknown &&
	       model->size && copy->size == model->size &&
	       !memchr(model->unknown, true, OBJECT_BYTES) &&
	       !memcmp(copy->bytes, model->bytes, OBJECT_BYTES) &&
	       !memcmp(copy->bytes, run->world->current[source].bytes, OBJECT_BYTES) &&
	       copy->size == run->world->current[source].size;
}

/* Whether the model can say what the operation will do. A copy's source is `object ^ 1`. */
static bool is_predictable(const struct run *run, enum xseg_op op, const char *flow,
			   unsigned object, uint64_t length)
{
	const struct expectation *const model = &run->model[object];

	if (run->scratch && flow[0] == 'c' &&
	    (op == XSEG_DROP || op == XSEG_DISCARD || op == XSEG_COPY))
		return false;
	if (op == XSEG_APPEND)
		return !model->size_unknown && model->size + length <= OBJECT_BYTES;
	return op != XSEG_COPY || is_settled_source(run, object ^ 1);
}

static void randomise(struct run *run, struct client_request *request)
{
	const enum xseg_op op = request->slot.request.op;
	const uint64_t length = request->slot.request.length;

	request->slot.request.flags = (uint16_t)PICK(run, 0, 0, 0, 0, 0, 0, XSEG_FUA, XSEG_NO_FILL);
	request->slot.request.run_kib = (uint32_t)PICK(run, 0, 0, 0, 16, 512);
	request->slot.request.expiry_ms = below(run, 40) ? 0 : 10;
	for (uint64_t i = 0, word = 0; op != XSEG_READ && request->data && i < length; i++)
		request->data[i] =
			(char)((i % 8 ? word : (word = xrandom(&run->random))) >> i % 8 * 8);
	if (op == XSEG_COPY && request->data)
		request->data[0] = (char)('0' + (request->object ^ 1));
}

static void start_operation(struct run *run, struct operation *operation)
{
	const enum xseg_op op = (enum xseg_op)(
		below(run, 4) ? PICK(run, XSEG_READ, XSEG_WRITE)
			      : PICK(run, XSEG_ZERO, XSEG_ZERO, XSEG_DISCARD, XSEG_PREFETCH,
				     XSEG_PREFETCH, XSEG_FLUSH, XSEG_FLUSH, XSEG_DROP, XSEG_INFO,
				     XSEG_INFO, XSEG_APPEND, XSEG_APPEND, XSEG_DELETE, XSEG_COPY));
	const char *const flow = flows[below(run, ARRAY_SIZE(flows))];
	const unsigned object = (unsigned)below(run, WORLD_OBJECTS);
	const bool whole =
		op == XSEG_DELETE || op == XSEG_COPY || op == XSEG_INFO || op == XSEG_APPEND;
	const bool of_flow = op == XSEG_FLUSH || op == XSEG_DROP;
	uint64_t first, end;

	pick_range(run, op != XSEG_ZERO && op != XSEG_DISCARD, &first, &end);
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

static void require_equal(const struct expectation *model, uint64_t first, uint64_t end,
			  const char *bytes)
{
	if (!memcmp(model->bytes + first, bytes, end - first))
		return;
	for (uint64_t at = first; at < end; at++)
		if (!model->unknown[at] && model->bytes[at] != bytes[at - first])
			ck_abort_msg("wrong data at byte %zu", (size_t)at);
}

static void check_flush(const struct run *run, const struct operation *flush)
{
	const char resource = flush->request->slot.names.resource[0];

	for (unsigned object = 0; object < WORLD_OBJECTS; object++) {
		const struct expectation *const model = &run->model[object];
		const char *const durable = run->world->durable[object].bytes;

		for (uint64_t page = 0; page < OBJECT_BYTES; page += BUCKET_BYTES) {
			if (!memcmp(model->bytes + page, durable + page, BUCKET_BYTES))
				continue;
			for (uint64_t at = page; at < page + BUCKET_BYTES; at++)
				require(model->bytes[at] == durable[at] || model->unknown[at] ||
					model->writer[at] != resource ||
					model->changed[at] >= flush->step ||
					collides(run, object, at, at + 1, false));
		}
	}
}

static bool may_be_scratch(const struct run *run, const struct client_request *request)
{
	return run->scratch && request->slot.names.resource[0] == 'c';
}

static void record_change(struct run *run, const struct operation *operation)
{
	const struct client_request *const request = operation->request;
	const struct xseg_request *const asked = &request->slot.request;
	struct expectation *const model = &run->model[request->object];
	const bool appends = asked->op == XSEG_APPEND;
	const uint64_t first = appends ? model->size : operation->first;
	const uint64_t length = appends ? asked->length : operation->end - first;

	require(!appends || request->status || request->value == first);
	if (asked->op == XSEG_COPY)
		memcpy(model->bytes, run->model[source_of(request)].bytes, length);
	else if (request->data)
		memcpy(model->bytes + first, request->data, length);
	else
		memset(model->bytes + first, 0, length);
	memset(model->unknown + first, request->status != 0, length);
	memset(model->writer + first, request->slot.names.resource[0], length);
	for (uint64_t at = first; at < first + length; at++)
		model->changed[at] = run->step;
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
			      run->world->durable[request->object].bytes + first);
}

static void check_answer(struct run *run, const struct operation *operation)
{
	const struct client_request *const request = operation->request;
	const struct expectation *const model = &run->model[request->object];
	const enum xseg_op op = request->slot.request.op;

	require(!request->status || run->faults ||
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

static void disturb_store(struct run *run)
{
	const unsigned number = (unsigned)below(run, 2);
	struct fake_store *const store = &run->world->stores[number];
	const int outage = below(run, 8) ? 0 : -ENOTCONN;

	store->read_error = outage ? outage : PICK(run, 0, 0, 0, 0, 0, -EIO);
	store->write_error = outage ? outage : PICK(run, 0, 0, 0, 0, 0, 0, -EIO, -ENOSPC);
	store->sync_error = outage ? outage : PICK(run, 0, 0, 0, 0, 0, -EIO);
	if (!below(run, 3))
		store_restart(run->world, number);
}

static void kill_and_recover(struct run *run)
{
	struct error error;

	world_kill(run->world);
	run->world->shard_count = 1 + (unsigned)below(run, WORLD_SHARDS);
	assert_ok(world_start(run->world, "home", &error), &error);
}

static void take_step(struct run *run)
{
	struct world *const world = run->world;
	struct operation *const operation = &run->operations[below(run, OUTSTANDING)];
	const uint64_t dice = below(run, 1000);

	if (dice < 380 && !operation->request) {
		start_operation(run, operation);
	} else if (dice < 450 && world->pending_count) {
		store_perform(world, (unsigned)below(run, world->pending_count));
	} else if (dice < 800 && world->pending_count) {
		store_answer(world, (unsigned)below(run, world->pending_count));
	} else if (dice < 950) {
		world->now += below(run, 5 * MILLISECOND);
	} else if (dice < 975) {
		change_policy(run);
	} else if (dice < 980) {
		world->budget = (uint64_t)PICK(run, 150, 300, 1000, 8000) * KIB;
		world_configure(world);
	} else if (dice < 983) {
		kill_and_recover(run);
	} else if (run->faults && dice < 998) {
		disturb_store(run);
	} else if (run->faults && dice < 999) {
		world->now += WORLD_TIMEOUT;
	} else if (run->faults) {
		shard_cancel(cache_shard(world->cache, 0), 1, -ECANCELED);
		world->seats[0].next_run = 0;
	}
	if (below(run, 4))
		world_run(world);
}

/* With a healthy store everything ends, reaches the store, and leaves nothing behind. */
static void drain(struct run *run)
{
	struct world *const world = run->world;

	for (unsigned i = 0; i < ARRAY_SIZE(world->stores); i++)
		world->stores[i].read_error = world->stores[i].write_error =
			world->stores[i].sync_error = 0;
	world_pass(world, 5 * SECOND);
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

		require_equal(model, 0, OBJECT_BYTES, world->durable[object].bytes);
		require(model->size_unknown || model->size == world->durable[object].size);
	}
	require(!cache_count_flows(world->cache));
	require(!world->cache->pool.used && !world->cache->pool.heap_bytes);
	require(world->cache->pool.owners.count == 1);
}

START_TEST(agrees_with_a_model)
{
	struct run *const run = xzalloc(sizeof(*run));

	run->random = xhash_integer((uint64_t)_i);
	run->faults = _i % 3;
	run->scratch = _i % 4 == 0;
	run->world = world_create((uint64_t)PICK(run, 200, 600, 8000) * KIB,
				  1 + (unsigned)below(run, 2) * 2);
	for (run->step = 1; run->step <= STEPS; run->step++) {
		take_step(run);
		collect(run);
		world_audit(run->world);
	}
	drain(run);
	world_destroy(run->world);
	free(run);
}
END_TEST

UNIT_CASE(random)
{
	char *seeds = getenv("FLOWCACHE_SEEDS");
	const long first = seeds ? strtol(seeds, &seeds, 10) : 1;
	const long last = !seeds ? DEFAULT_SEEDS : *seeds ? strtol(seeds + 1, NULL, 10) : first;

	tcase_add_loop_test(tests, agrees_with_a_model, (int)first, (int)last + 1);
}
