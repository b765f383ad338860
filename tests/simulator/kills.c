#include "tests/simulator/kills.h"

#include "tests/simulator/probes.h"
#include "tests/simulator/world.h"

enum {
	FAR_EXTENT = 3,
	SCATTERED = 16,
};

static struct world *watched;

void kills_watch(struct world *world)
{
	watched = world;
}

void kills_arm(struct world *world, enum moment moment)
{
	static const unsigned longest[] = { 2, 4, 16, 64 };
	const bool rare = moment == MOMENT_MEMO || moment == MOMENT_RESIZE || moment == MOMENT_MOVE;

	world->kills.fuses[moment] =
		1 + (unsigned)world_below(world, longest[world_below(world, rare ? 2 : 4)]);
}

void kills_disarm(struct world *world)
{
	memset(world->kills.fuses, 0, sizeof(world->kills.fuses));
}

static bool is_due(struct world *world, enum moment moment)
{
	struct kills *const kills = &world->kills;

	moment = world->cache ? moment : MOMENT_START;
	if (!kills->fuses[moment] || kills->fallen || --kills->fuses[moment])
		return false;
	kills->counts[moment]++;
	world_trace(world, "a kill falls at a moment of kind %d", moment);
	return true;
}

static void fall(struct world *world)
{
	struct client_request *request = NULL;

	world->kills.fallen = true;
	image_take(&world->kills.image, world);
	while ((request = world_next_request(world, request)))
		request->memo_at_kill = request->slot.memo;
}

void kills_pass(struct world *world, enum moment moment)
{
	if (is_due(world, moment))
		fall(world);
}

static bool is_in_journal(const void *address)
{
	const struct pool_header *const header = watched->memory.base[POOL_OWNERS];

	return (uintptr_t)address - (uintptr_t)header->journals < sizeof(header->journals);
}

static enum moment classify(const _Atomic uint64_t *word, uint64_t value)
{
	const enum pool_part part = memory_part_at(watched, (const void *)word);
	const struct tag from = tag_unpack(*word), to = tag_unpack(value);

	if (part == POOL_PART_COUNT)
		return MOMENT_MEMO;
	if (part == POOL_OWNERS)
		return is_in_journal((const void *)word) ? MOMENT_INTENT : MOMENT_RECORD;
	if (!from.owner && to.valid)
		return MOMENT_MOVE;
	if (from.owner && to.owner && from.owner != to.owner)
		return MOMENT_HANDOVER;
	return from.dirty && !to.dirty ? MOMENT_CLEANING : MOMENT_TAG;
}

void probe_commit(_Atomic uint64_t *word, uint64_t value)
{
	const enum moment moment = classify(word, value);

	kills_pass(watched, moment);
	pool_commit(word, value);
	kills_pass(watched, moment);
}

/* If a kill is due within this copy, gives the part that is done by then: its start or its end. */
static bool is_cut(const void *to, size_t length, size_t *first, size_t *done)
{
	const enum pool_part part = memory_part_at(watched, to);

	if (part == POOL_PART_COUNT || !is_due(watched, part == POOL_BUCKETS ? MOMENT_BUCKET_COPY
							: is_in_journal(to)  ? MOMENT_JOURNAL_COPY
									     : MOMENT_RECORD))
		return false;
	*done = world_below(watched, length + 1);
	*first = world_below(watched, 2) ? 0 : length - *done;
	return true;
}

void *probe_copy(void *to, const void *from, size_t length)
{
	size_t first, done;

	if (is_cut(to, length, &first, &done)) {
		memcpy((char *)to + first, (const char *)from + first, done);
		fall(watched);
	}
	return memcpy(to, from, length);
}

void *probe_fill(void *to, int byte, size_t length)
{
	size_t first, done;

	if (is_cut(to, length, &first, &done)) {
		memset((char *)to + first, byte, done);
		fall(watched);
	}
	return memset(to, byte, length);
}

static void restart(struct world *world)
{
	const bool clients_die = world->kills.take_clients && !world_below(world, 3);
	struct client_request *request = NULL;
	struct error error;

	while ((request = world_next_request(world, request))) {
		if (clients_die && request->awaited && xseg_op_changes(request->slot.request.op)) {
			request->awaited = 0;
			request->status = -ECANCELED;
		}
	}
	world->shard_count = 1 + (unsigned)world_below(world, WORLD_SHARDS);
	assert_ok(world_start(world, "home", &error), &error);
}

/* Puts a few buckets where a pool that once was large would have left them, to be moved back. */
static void scatter(struct world *world)
{
	struct extent *const extents = world->memory.base[POOL_BUCKETS];
	struct pool_header *const header = world->memory.base[POOL_OWNERS];
	struct extent *const far = &extents[FAR_EXTENT];

	if (world->memory.bytes[POOL_BUCKETS] > FAR_EXTENT * sizeof(*far))
		return;
	memory_resize(world, POOL_BUCKETS, (FAR_EXTENT + 1) * sizeof(*far));
	header->extents = FAR_EXTENT + 1;
	for (unsigned i = 0; i < SCATTERED; i++) {
		memcpy(far->data[i], extents->data[i], BUCKET_BYTES);
		far->descriptors[i].tag = atomic_exchange(&extents->descriptors[i].tag, 0);
	}
	kills_arm(world, MOMENT_MOVE);
}

void kill_and_recover(struct world *world)
{
	world_kill(world);
	if (!world_below(world, 2))
		scatter(world);
	restart(world);
}

static bool has_intent(const struct world *world)
{
	const struct pool_header *const header = world->memory.base[POOL_OWNERS];

	for (unsigned i = 0; i < WORLD_SHARDS && world->memory.bytes[POOL_OWNERS]; i++)
		if (header->journals[i].intent)
			return true;
	return false;
}

bool kills_recover(struct world *world)
{
	struct client_request *request = NULL;

	if (!world->kills.fallen)
		return false;
	/* Replies are published in batches, so those of the last call may never have been seen. */
	const bool replies_lost = world_below(world, 2);

	world_kill(world);
	image_restore(&world->kills.image, world);
	image_destroy(&world->kills.image);
	world->kills.fallen = false;
	while ((request = world_next_request(world, request))) {
		request->slot.memo = request->memo_at_kill;
		request->cuts += !request->memo_at_kill;
		if (replies_lost && request->answered_in == world->calls) {
			request->awaited = 1;
			request->status = 0;
		}
	}
	/* This is when a recovery has something to mend. */
	if (!world_below(world, 3))
		kills_arm(world, MOMENT_START);
	if (has_intent(world))
		world->kills.fuses[MOMENT_START] = (unsigned)world_below(world, 2 * WORLD_SHARDS);
	restart(world);
	return true;
}
