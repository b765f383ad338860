/*
 * A kill at any instruction. Each story is a few calls into the engine, during which the store does
 * nothing. Then an engine is started on every state that the pool has passed through. It must adopt
 * the pool, and show each sector as old or new, and as new once the request had been answered.
 */
#include <string.h>

#include "cached/shard.h"
#include "tests/unit/cached/stepper.h"
#include "tests/unit/cached/story.h"

#ifdef HAVE_STEPPER

#define WATCHED_BYTES (3 * BUCKET_BYTES)

/* The start of object 0, before the story's request and after it. */
static char old[WATCHED_BYTES], new[WATCHED_BYTES];

static void begin(void)
{
	story_begin();
	world_set(world, "*", "dirty-age=1h dirty-threshold=100% dirty-limit=100% readahead=0");
	world->expects_warmth = true;
	memset(old, 'o', sizeof(old));
	memset(new, 'o', sizeof(new));
}

static void written(const char *flow, uint64_t offset, uint64_t length, char byte)
{
	ck_assert_int_eq(finish(start_write(flow, 0, offset, length, byte)), 0);
	memset(old + offset, byte, length);
	memset(new + offset, byte, length);
}

static struct client_request *make_write(const char *flow, uint64_t offset, uint64_t length)
{
	struct client_request *const write =
		world_request(world, flow, XSEG_WRITE, 0, offset, length);

	memset(write->data, 'n', length);
	memset(new + offset, 'n', length);
	return write;
}

/* A clean bucket may be evicted at any time, and must not take its changes with it. */
static void require_clean_as_stored(void)
{
	const struct pool *const pool = &world->cache->pool;

	for (uint32_t page = 0; page < pool->pages.end; page++) {
		const struct tag tag = pool_tag(pool, page);
		const char *const stored =
			numbered(world, 0)->durable.bytes + (size_t)tag.number * BUCKET_BYTES;

		for_each_bit(sector, tag.valid & (uint8_t)~tag.dirty)
			require(!memcmp(pool_data(pool, page) + sector * SECTOR_BYTES,
					stored + sector * SECTOR_BYTES, SECTOR_BYTES));
	}
}

static void require_old_or_new(struct remains remains)
{
	require_clean_as_stored();
	struct client_request *const read = start_read("reader", 0, 0, WATCHED_BYTES);

	require(!finish(read));
	for (size_t at = 0; at < WATCHED_BYTES; at += SECTOR_BYTES)
		require(!memcmp(read->data + at, new + at, SECTOR_BYTES) ||
			(!remains.answered && !memcmp(read->data + at, old + at, SECTOR_BYTES)));
	world_release(read);
}

static void recover_from_each(void (*check)(struct remains remains))
{
	struct client_request *request = NULL;
	struct remains remains;
	struct error error;
	unsigned states = 0;

	stepper_stop();
	while ((request = world_next_request(world, request)))
		request->awaited = 0;
	for (world_kill(world); stepper_replay(&remains); world_kill(world), states++) {
		if (world_start(world, "home", &error))
			ck_abort_msg("state %u: %s", states, error.text);
		check(remains);
	}
	ck_assert_uint_gt(states, 2);
}

static void step_through(struct client_request *request)
{
	stepper_start(world, request);
	world_submit(world, request);
	world_run(world);
	ck_assert(!request->awaited && !request->status);
	recover_from_each(require_old_or_new);
}

/* Answers the store's requests up to the first with this operation, and steps through that. */
static void step_through_answer(struct client_request *request, enum xseg_op op)
{
	world_submit(world, request);
	for (world_run(world); world->pending[0].request.op != op; world_run(world))
		store_answer(world, 0);
	store_perform(world, 0);
	stepper_start(world, request);
	store_answer(world, 0);
	world_run(world);
	ck_assert(!request->awaited && !request->status);
	recover_from_each(require_old_or_new);
}

START_TEST(in_a_first_write_that_grows_the_pool)
{
	step_through(make_write("a", BUCKET_BYTES - 512, 1024));
}
END_TEST

START_TEST(in_a_write_over_clean_sectors)
{
	finish(start_read("a", 0, 0, WATCHED_BYTES));
	step_through(make_write("a", BUCKET_BYTES - 700, 1300));
}
END_TEST

START_TEST(in_a_write_over_another_flows_dirty_sectors)
{
	written("a", 0, 1024, 'x');
	step_through(make_write("b", 512, 1024));
}
END_TEST

START_TEST(in_a_write_that_evicts)
{
	world_set(world, "a", "limit=4K");
	written("a", 0, BUCKET_BYTES, 'x');
	ck_assert_int_eq(finish(start_flush("a")), 0);
	step_through(make_write("a", BUCKET_BYTES, 1024));
}
END_TEST

START_TEST(in_a_fill_around_dirty_sectors)
{
	written("a", 1024, 2560, 'x');
	step_through_answer(make_write("a", 300, 1000), XSEG_READ);
}
END_TEST

START_TEST(in_the_end_of_a_pass)
{
	written("a", 512, 2 * BUCKET_BYTES, 'x');
	step_through_answer(world_request(world, "a", XSEG_FLUSH, -1, 0, 0), XSEG_FLUSH);
}
END_TEST

START_TEST(in_the_end_of_a_direct_write_over_dirty_sectors)
{
	written("a", 0, 2 * BUCKET_BYTES, 'x');
	struct client_request *const write = make_write("a", 300, 5000);

	write->slot.request.flags = XSEG_NO_FILL;
	step_through_answer(write, XSEG_FLUSH);
}
END_TEST

static void require_warm(struct remains remains)
{
	const unsigned reads = store->reads;

	require_old_or_new(remains);
	require(store->reads == reads);
}

START_TEST(in_a_handover)
{
	finish(start_read("a", 0, 0, WATCHED_BYTES));
	finish(start_read("b", 0, 0, 512));
	stepper_start(world, NULL);
	finish(world_submit(world, world_request(world, "a", XSEG_DROP, -1, 0, 0)));
	ck_assert_uint_eq(report_of("b").usage.used, WATCHED_BYTES);
	recover_from_each(require_warm);
}
END_TEST

START_TEST(in_a_move_and_a_shrink)
{
	for (int object = 1; object < WORLD_OBJECTS; object++)
		for (uint64_t at = 0; at < 2 * XSEG_WINDOW; at += XSEG_WINDOW)
			finish(start_read("b", object, at, XSEG_WINDOW));
	finish(start_read("b", 0, XSEG_WINDOW, XSEG_WINDOW));
	finish(start_read("b", 0, WATCHED_BYTES, XSEG_WINDOW - WATCHED_BYTES));
	finish(start_read("b", 1, 2 * XSEG_WINDOW, 32 * KIB));
	written("a", 0, 1024, 'x');
	world_set(world, "a", "limit=4K");
	finish(world_submit(world, world_request(world, "b", XSEG_DROP, -1, 0, 0)));
	ck_assert_uint_eq(world->memory.bytes[POOL_BUCKETS], 4 * sizeof(struct extent));
	world->budget = 600 * KIB;
	world_configure(world);
	stepper_start(world, NULL);
	world_run(world);
	ck_assert_uint_eq(world->memory.bytes[POOL_BUCKETS], 3 * sizeof(struct extent));
	recover_from_each(require_old_or_new);
}
END_TEST

static void step_through_start(void)
{
	struct error error;

	stepper_start(world, NULL);
	assert_ok(world_start(world, "home", &error), &error);
	recover_from_each(require_old_or_new);
}

START_TEST(in_a_recovery_from_a_torn_copy_and_a_move)
{
	struct journal *const journal = world->cache->pool.header->journals;
	struct extent *const extent = world->cache->pool.extents;

	written("a", 0, 2 * BUCKET_BYTES, 'x');
	world_kill(world);
	memset(journal->data, 'n', 1024);
	journal->intent = 512 << 16 | 1024;
	memset(extent->data[0] + 512, 'n', 100);
	memset(new + 512, 'n', 1024);
	memcpy(extent->data[9], extent->data[1], BUCKET_BYTES);
	extent->descriptors[9].tag = extent->descriptors[1].tag;
	step_through_start();
}
END_TEST

/* The pool holds another store's data, which must never be taken for this one's. */
START_TEST(in_formatting)
{
	finish(start_read("a", 0, 0, WATCHED_BYTES));
	world->cache->pool.header->store_hash++;
	world->expects_warmth = false;
	world_kill(world);
	store_put(world, 0, 'p');
	memset(old, 'p', sizeof(old));
	memset(new, 'p', sizeof(new));
	step_through_start();
}
END_TEST

static struct client_request *make_append(char byte, uint64_t memo)
{
	struct client_request *const append = world_request(world, "a", XSEG_APPEND, 1, 0, 700);

	memset(append->data, byte, 700);
	append->slot.memo = memo;
	return append;
}

/* Another append gets in before the repeat. */
static void require_appended_once(struct remains remains)
{
	struct client_request *const other = world_submit(world, make_append('y', 0));
	struct client_request *const repeat = world_submit(world, make_append('n', remains.memo));

	require(!finish(other) && !finish(repeat));
	struct client_request *const read = start_read("a", 1, 0, BUCKET_BYTES);

	require(!finish(read) && holds(read->data, 700, 'x'));
	require(holds(read->data + other->value, 700, 'y'));
	require(holds(read->data + repeat->value, 700, 'n'));
	for (uint64_t at = 0; at < BUCKET_BYTES; at++)
		require(read->data[at] != 'n' || at - repeat->value < 700);
}

START_TEST(in_an_append)
{
	ck_assert_int_eq(finish(world_submit(world, make_append('x', 0))), 0);
	struct client_request *const append = make_append('n', 0);

	stepper_start(world, append);
	ck_assert_int_eq(finish(world_submit(world, append)), 0);
	recover_from_each(require_appended_once);
}
END_TEST

UNIT_CASE(kill_at_any_instruction)
{
	tcase_add_checked_fixture(tests, begin, story_end);
	tcase_add_test(tests, in_a_first_write_that_grows_the_pool);
	tcase_add_test(tests, in_a_write_over_clean_sectors);
	tcase_add_test(tests, in_a_write_over_another_flows_dirty_sectors);
	tcase_add_test(tests, in_a_write_that_evicts);
	tcase_add_test(tests, in_a_fill_around_dirty_sectors);
	tcase_add_test(tests, in_the_end_of_a_pass);
	tcase_add_test(tests, in_the_end_of_a_direct_write_over_dirty_sectors);
	tcase_add_test(tests, in_a_handover);
	tcase_add_test(tests, in_a_move_and_a_shrink);
	tcase_add_test(tests, in_a_recovery_from_a_torn_copy_and_a_move);
	tcase_add_test(tests, in_formatting);
	tcase_add_test(tests, in_an_append);
}

#endif
