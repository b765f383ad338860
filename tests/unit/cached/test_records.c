/* Pools in which every seal is right, but which no engine would have left. */
#include <string.h>

#include "cached/shard.h"
#include "tests/unit/cached/story.h"

enum {
	TWIN,
	NO_NAME,
	NUL_IN_NAME,
	IMPOSSIBLE_BASES,
	ENDLESS_FLOW,
	CUT_EXTENT,
	CUT_RECORD,
	FLAWS
};

static void spoil(int flaw)
{
	struct pool_header *const header = world->memory.base[POOL_OWNERS];
	struct owner *const owners = header->owners;
	struct owner *const owner = &owners[1];

	world_kill(world);
	if (flaw == TWIN)
		memcpy(&owners[2], owner, sizeof(*owner));
	else if (flaw == NO_NAME || flaw == NUL_IN_NAME)
		owner->name_length = flaw == NO_NAME ? 0 : 5;
	else if (flaw == IMPOSSIBLE_BASES)
		owner->lineage = (struct xseg_lineage){ .bases = { 7 }, .object_shift = 97 };
	else if (flaw == ENDLESS_FLOW)
		memset(owner->flow.minor, 'm', sizeof(owner->flow.minor));
	owner->seal = pool_seal(owner);
	if (flaw == CUT_EXTENT) {
		header->extents = 0;
		memory_resize(world, POOL_BUCKETS, 2 * BUCKET_BYTES);
	} else if (flaw == CUT_RECORD) {
		owners[4096 / sizeof(*owner)].seal = 1;
		memory_resize(world, POOL_OWNERS, sizeof(*header) + 4096);
	}
}

START_TEST(with_dirty_data_the_pool_is_refused)
{
	struct error error;

	start_write("a", 0, 0, 4096, 'x');
	spoil(_i);
	ck_assert_int_eq(world_start(world, "home", &error), -EBADMSG);
	assert_mentions(&error, _i < CUT_EXTENT ? "a record" : "cut short");
}
END_TEST

START_TEST(with_nothing_dirty_it_starts_empty)
{
	struct error error;

	ck_assert_int_eq(finish(start_read("a", 0, 0, 4096)), 0);
	spoil(_i);
	assert_ok(world_start(world, "home", &error), &error);
	ck_assert_uint_eq(world->cache->pool.used, 0);
}
END_TEST

UNIT_CASE(records)
{
	tcase_add_checked_fixture(tests, story_begin, story_end);
	tcase_add_loop_test(tests, with_dirty_data_the_pool_is_refused, 0, FLAWS);
	tcase_add_loop_test(tests, with_nothing_dirty_it_starts_empty, 0, FLAWS);
}
