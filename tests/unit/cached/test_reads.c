#include "tests/unit/cached/story.h"

START_TEST(concurrent_misses_share_one_fetch)
{
	struct client_request *const first = start_read("a", 0, 0, 4096);

	world_run(world);
	struct client_request *const second = start_read("b", 0, 100, 200);

	ck_assert_int_eq(finish(first), 0);
	ck_assert_int_eq(finish(second), 0);
	ck_assert(holds(first->data, 4096, 'o') && holds(second->data, 200, 'o'));
	ck_assert_uint_eq(store->reads, 1);
	ck_assert_uint_eq(report_of("a").usage.used, 4096);
	ck_assert_uint_eq(report_of("b").usage.used, 0);
}
END_TEST

START_TEST(adjacent_misses_share_one_request)
{
	for (uint64_t i = 0; i < 8; i++)
		start_read("a", 0, i * 4096, 4096);
	world_settle(world);
	ck_assert_uint_eq(store->reads, 1);
	ck_assert_int_eq(finish(start_read("a", 0, 0, 32 * KIB)), 0);
	ck_assert_uint_eq(store->bytes_read, 32 * KIB);
	ck_assert_uint_eq(report_of("a").misses, 8);
	ck_assert_uint_eq(report_of("a").hits, 8);
}
END_TEST

START_TEST(whole_sectors_are_written_without_a_fetch)
{
	ck_assert_int_eq(finish(start_write("a", 0, 512, 1024, 'n')), 0);
	ck_assert_int_eq(finish(start_read("a", 0, 600, 800)), 0);
	ck_assert_uint_eq(store->reads, 0);
	struct client_request *const read = start_read("a", 0, 0, 4096);

	ck_assert_int_eq(finish(read), 0);
	ck_assert(holds(read->data, 512, 'o') && holds(read->data + 512, 1024, 'n') &&
		  holds(read->data + 1536, 2560, 'o'));
}
END_TEST

/* The store answers with old data after the new has been written, written back and dropped. */
START_TEST(a_late_fetch_brings_nothing_stale)
{
	start_read("a", 0, 2048, 512);
	world_run(world);
	store_perform(world, 0);
	shard_cancel(cache_shard(world->cache, 0), SHARD_ALL_PORTS, -ECANCELED);
	world_set(world, "b", _i ? "write=around" : "write=back");
	start_write("b", 0, 0, 512, 'n');
	struct client_request *const drop =
		world_submit(world, world_request(world, "b", XSEG_DROP, -1, 0, 0));

	for (world_run(world); world->pending_count > 1; world_run(world))
		store_answer(world, 1);
	ck_assert(!drop->awaited);
	struct client_request *const late = start_read("a", 0, 0, 512);

	ck_assert_int_eq(finish(late), 0);
	ck_assert(holds(late->data, 512, 'n'));
}
END_TEST

START_TEST(an_error_is_not_zeros)
{
	store->read_error = -EIO;
	ck_assert_int_eq(finish(start_read("a", 0, 0, 4096)), -EIO);
	ck_assert_int_eq(finish(start_write("a", 0, 1, 1, 'n')), -EIO);
	ck_assert_int_eq(finish(world_submit(world, world_request(world, "a", XSEG_INFO, 0, 0, 0))),
			 -EIO);
	ck_assert_uint_eq(report_of("a").usage.used, 0);
}
END_TEST

START_TEST(a_miss_waits_out_an_outage_up_to_the_timeout)
{
	ck_assert_int_eq(finish(start_read("a", 0, 0, 4096)), 0);
	store->read_error = -ENOTCONN;
	struct client_request *const first = start_read("a", 0, 8192, 4096);

	world_pass(world, WORLD_TIMEOUT - SECOND);
	struct client_request *const second = start_read("a", 0, 16384, 4096);

	ck_assert(first->awaited);
	ck_assert_int_eq(finish(start_read("a", 0, 0, 4096)), 0);
	world_pass(world, 2 * SECOND);
	ck_assert_int_eq(finish(first), -ETIMEDOUT);
	store->read_error = 0;
	world_pass(world, 2 * SECOND);
	ck_assert_int_eq(finish(second), 0);
	ck_assert(holds(second->data, 4096, 'o'));
}
END_TEST

START_TEST(a_read_larger_than_its_flow_is_served)
{
	world_set(world, "a", _i ? "limit=0" : "limit=8K");
	struct client_request *const read = start_read("a", 0, 0, XSEG_WINDOW);

	ck_assert_int_eq(finish(read), 0);
	ck_assert(holds(read->data, XSEG_WINDOW, 'o'));
	ck_assert_uint_eq(store->bytes_read, XSEG_WINDOW);
	ck_assert_uint_eq(report_of("a").usage.used, _i ? 0 : 8 * KIB);
}
END_TEST

START_TEST(readahead_fetches_each_bucket_once_and_early)
{
	for (uint64_t at = 0; at < OBJECT_BYTES; at += 4096) {
		struct client_request *const read =
			world_request(world, "a", XSEG_READ, 0, at, 4096);

		read->slot.request.run_kib = (uint32_t)(at / KIB);
		ck_assert_int_eq(finish(world_submit(world, read)), 0);
	}
	ck_assert_uint_eq(report_of("a").misses, 3);
	ck_assert_uint_eq(store->bytes_read, OBJECT_BYTES);
	ck_assert_uint_lt(store->reads, 20);
}
END_TEST

START_TEST(nothing_is_cached_ahead_of_the_end_of_a_library_object)
{
	struct client_request *const read =
		world_request(world, "a", XSEG_READ, 0, OBJECT_BYTES - 8192, 4096);

	read->slot.request.space = XSEG_OBJECTS;
	read->slot.request.object_size = 0;
	read->slot.request.run_kib = 512;
	ck_assert_int_eq(finish(world_submit(world, read)), 0);
	ck_assert_uint_eq(report_of("a").usage.used, 8192);
}
END_TEST

START_TEST(malformed_requests_are_refused)
{
	struct client_request *const misnamed = world_request(world, "a", XSEG_READ, 0, 0, 512);

	misnamed->slot.request.major++;
	ck_assert_int_eq(finish(world_submit(world, misnamed)), -EINVAL);
	ck_assert_int_eq(finish(start_read("a", 0, XSEG_WINDOW - 1, 2)), -EINVAL);
	ck_assert_int_eq(finish(start_read("a", -1, 0, 1)), -EINVAL);
	ck_assert_int_eq(finish(world_submit(world, world_request(world, "a", XSEG_OPEN, 0, 0, 8))),
			 -EINVAL);
	ck_assert_uint_eq(cache_count_flows(world->cache), 0);
}
END_TEST

START_TEST(a_flow_that_holds_nothing_disappears)
{
	ck_assert_int_eq(finish(start_read("a:backup", 0, 0, 4096)), 0);
	ck_assert_uint_eq(report_of("a:backup").misses, 1);
	world_pass(world, 10 * SECOND);
	ck_assert_uint_eq(cache_count_flows(world->cache), 0);
}
END_TEST

START_TEST(a_stream_of_direct_writes_does_not_starve_a_read)
{
	world_set(world, "a", "write=around");
	struct client_request *write = start_write("a", 0, 4096, 4096, 'n');
	struct client_request *const read = start_read("b", 0, 0, 64 * KIB);

	for (unsigned answers = 0; answers < 6; answers++) {
		if (!write->awaited)
			write = start_write("a", 0, 4096, 4096, 'n');
		world_run(world);
		store_answer(world, 0);
	}
	ck_assert(!read->awaited && !read->status);
}
END_TEST

START_TEST(dirty_data_is_a_hit_under_a_stalled_zeroing)
{
	start_write("a", 0, 0, 4096, 'n');
	store->stalled = true;
	world_submit(world, world_request(world, "a", XSEG_ZERO, 0, 0, XSEG_WINDOW));
	struct client_request *const read = start_read("a", 0, 0, 4096);

	ck_assert_int_eq(finish(read), 0);
	ck_assert(holds(read->data, 4096, 'n'));
}
END_TEST

UNIT_CASE(reads)
{
	tcase_add_checked_fixture(tests, story_begin, story_end);
	tcase_add_test(tests, concurrent_misses_share_one_fetch);
	tcase_add_test(tests, adjacent_misses_share_one_request);
	tcase_add_test(tests, whole_sectors_are_written_without_a_fetch);
	tcase_add_loop_test(tests, a_late_fetch_brings_nothing_stale, 0, 2);
	tcase_add_test(tests, an_error_is_not_zeros);
	tcase_add_test(tests, a_miss_waits_out_an_outage_up_to_the_timeout);
	tcase_add_loop_test(tests, a_read_larger_than_its_flow_is_served, 0, 2);
	tcase_add_test(tests, readahead_fetches_each_bucket_once_and_early);
	tcase_add_test(tests, a_stream_of_direct_writes_does_not_starve_a_read);
	tcase_add_test(tests, dirty_data_is_a_hit_under_a_stalled_zeroing);
	tcase_add_test(tests, nothing_is_cached_ahead_of_the_end_of_a_library_object);
	tcase_add_test(tests, malformed_requests_are_refused);
	tcase_add_test(tests, a_flow_that_holds_nothing_disappears);
}
