#include "tests/fuzz/engine.h"

#include <sanitizer/asan_interface.h>
#include <string.h>
#include <sys/mman.h>
#include <urcu/urcu-memb.h>

#include "tests/simulator/world.h"

#define POOL_SPACE (16 * MIB)
#define BUDGET (640 * KIB)
#define BUFFER_BYTES MIB
#define OBJECT_SIZE (XSEG_WINDOW + 1000)

static uint64_t now(void *context)
{
	return ((const struct place *)context)->engine->now;
}

static void pass_reply(void *context, struct request *request, int status, uint64_t value)
{
	const struct place *const place = context;

	require(status <= 0 && status > -4096);
	place->engine->reply((unsigned)(place - place->engine->places), request, status, value);
}

static void send(void *context, const struct xseg_request *request, char *data, void *transfer)
{
	const struct place *const place = context;
	struct engine *const engine = place->engine;
	struct sent *const sent = &engine->sent[engine->sent_count];
	struct xseg_request addressed = *request;

	require(engine->sent_count++ < ARRAY_SIZE(engine->sent));
	addressed.buffer = data ? (uint32_t)(data - place->buffers) : 0;
	require(xseg_request_copy(&sent->request, &addressed, BUFFER_BYTES));
	sent->data = data;
	sent->transfer = transfer;
}

static void wake(void *context)
{
	((struct place *)context)->next_run = 0;
}

/* What the pool has given back cannot be touched, as with a truncated file. */
static int resize(void *context, enum pool_part part, uint64_t bytes)
{
	struct pool_memory *const memory = context;
	char *const base = memory->base[part];
	const uint64_t before = memory->bytes[part];

	if (bytes < before)
		memset(base + bytes, 0, before - bytes);
	ASAN_POISON_MEMORY_REGION(base, round_up(before, CACHE_LINE));
	ASAN_UNPOISON_MEMORY_REGION(base, bytes);
	memory->bytes[part] = bytes;
	return 0;
}

void engine_resize(struct engine *engine, enum pool_part part, uint64_t bytes)
{
	resize(&engine->memory, part, bytes);
}

static struct rules *make_rules(void)
{
	static const char *const settings[][3] = {
		{ "scratch", "write", "only" },
		{ "scratch", "full", "fail" },
		{ "through", "write", "through" },
		{ "around", "write", "around" },
		{ "small", "limit", "32K" },
		{ "small", "objects", "2" },
		{ "*", "dirty-age", "1s" },
		{ "scratch", "limit", "300K" },
		{ "b", "iops", "2" },
	};
	struct rules *const rules = rules_create();
	struct selector selector;
	struct error error;

	for (size_t i = 0; i < ARRAY_SIZE(settings); i++)
		require(!selector_parse(&selector, settings[i][0], &error) &&
			!rules_set(rules, RULE_SAVED, &selector, settings[i][1], settings[i][2],
				   &error));
	return rules;
}

void engine_init(struct engine *engine, struct xseg_lease *leases,
		 void (*reply)(unsigned shard, struct request *request, int status, uint64_t value))
{
	urcu_memb_register_thread();
	engine->leases = leases;
	engine->reply = reply;
	engine->rules = make_rules();
	engine->memory = (struct pool_memory){ .resize = resize, .context = &engine->memory };
	for (enum pool_part part = 0; part < POOL_PART_COUNT; part++) {
		engine->memory.most[part] = POOL_SPACE;
		engine->memory.base[part] = mmap(NULL, POOL_SPACE, PROT_READ | PROT_WRITE,
						 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
		require(engine->memory.base[part] != MAP_FAILED);
		ASAN_POISON_MEMORY_REGION(engine->memory.base[part], POOL_SPACE);
	}
	for (unsigned i = 0; i < ENGINE_SHARDS; i++)
		engine->places[i] =
			(struct place){ engine, xzalloc_aligned(4 * KIB, BUFFER_BYTES), 0 };
}

int engine_start(struct engine *engine, const char *store, unsigned shards, struct error *error)
{
	static const struct shard_world calls = { now, pass_reply, send, wake };
	struct cache_setup setup = { .memory = engine->memory,
				     .budget = BUDGET,
				     .store = store,
				     .store_timeout = ENGINE_TIMEOUT,
				     .rules = rules_copy(engine->rules),
				     .leases = engine->leases,
				     .world = &calls,
				     .shard_count = shards };

	for (unsigned i = 0; i < shards; i++) {
		setup.shards[i].context = &engine->places[i];
		setup.shards[i].buffers = engine->places[i].buffers;
		setup.shards[i].buffer_bytes = BUFFER_BYTES;
		engine->places[i].next_run = 0;
	}
	engine->now = 10 * SECOND;
	engine->shard_count = shards;
	return cache_create(&setup, &engine->cache, error);
}

void engine_stop(struct engine *engine)
{
	cache_destroy(engine->cache, false);
	engine->cache = NULL;
	engine->sent_count = 0;
}

void engine_submit(struct engine *engine, unsigned shard, struct request *request)
{
	shard_submit(cache_shard(engine->cache, shard), request);
	engine->places[shard].next_run = 0;
}

void engine_run(struct engine *engine)
{
	unsigned rounds = 0;

	for (bool ran = true; ran; require(++rounds < 10000)) {
		ran = false;
		for (unsigned i = 0; i < engine->shard_count; i++) {
			struct place *const place = &engine->places[i];

			if (place->next_run > engine->now)
				continue;
			place->next_run = NEVER;
			const uint64_t next = shard_run(cache_shard(engine->cache, i));

			place->next_run = min_u64(place->next_run, next);
			ran = true;
		}
	}
}

static uint64_t perform(const struct sent *sent)
{
	const struct xseg_request *const request = &sent->request;

	if (request->op == XSEG_INFO)
		return OBJECT_SIZE;
	if (request->op == XSEG_READ) {
		memset(sent->data, STORED_BYTE, request->length);
		return min_u64(request->length, excess(OBJECT_SIZE, request->offset));
	}
	return 1; /* the incarnation */
}

void engine_answer(struct engine *engine, unsigned choice, int failure)
{
	if (!engine->sent_count)
		return;
	const struct sent sent = engine->sent[choice % engine->sent_count];
	const int verdict =
		store_verdict(&(struct xseg_job){ .data = sent.data, .request = sent.request });
	const int status = verdict ? verdict : failure;

	/* The engine knows nothing of an image's names, and does not read the source of a copy. */
	require(!verdict || sent.request.store != XSEG_HOME_STORE || sent.request.op == XSEG_COPY);
	engine->sent[choice % engine->sent_count] = engine->sent[engine->sent_count - 1];
	engine->sent_count--;
	shard_complete(sent.transfer, status, status ? 0 : perform(&sent));
	for (unsigned i = 0; i < engine->shard_count; i++)
		engine->places[i].next_run = 0;
	engine_run(engine);
}

void engine_pass(struct engine *engine, uint64_t time)
{
	const uint64_t end = engine->now + time;
	unsigned answers = 0;

	for (;;) {
		uint64_t next = end;

		for (engine_run(engine); engine->sent_count; require(++answers < 100000))
			engine_answer(engine, 0, 0);
		if (engine->now == end)
			return;
		for (unsigned i = 0; i < engine->shard_count; i++)
			next = min_u64(next, engine->places[i].next_run);
		engine->now = next;
	}
}

void engine_audit(const struct engine *engine)
{
	static struct world world;

	world.cache = engine->cache;
	world_audit(&world);
}
