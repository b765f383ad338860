/* Flushes, incarnations and fencing, on a directory whose system calls the test controls. */
#include <stdio.h>
#include <unistd.h>

#include "tests/unit/store/rig.h"

static const struct ask flush = { .op = XSEG_FLUSH };
static struct rig rig;

static void set_up(void)
{
	rig_open(&rig);
	use_io_uring(false);
	rig.descriptors = 128;
	rig_start(&rig);
	faults->fsync.calls = 0;
}

static void tear_down(void)
{
	rig_close(&rig);
}

static void expect_syncs(unsigned files, unsigned directories)
{
	must(&rig, XSEG_FLUSH);
	ck_assert_uint_eq(atomic_exchange(&faults->fdatasync.calls, 0), files);
	ck_assert_uint_eq(atomic_exchange(&faults->fsync.calls, 0), directories);
}

/* Requests are taken in order, so all that were sent before have been. */
static void settle(void)
{
	must(&rig, XSEG_PING);
}

START_TEST(a_flush_syncs_what_changed_and_no_more)
{
	rig_put(&rig, "g/0", 0, 512, 1);
	rig_put(&rig, "g/1", 0, 512, 1);
	expect_syncs(2, 2);
	expect_syncs(0, 0);
	rig_put(&rig, "g/1", 0, 512, 2);
	rig_expect(&rig, "g/0", 0, 512, 1);
	expect_syncs(1, 0);
	must(&rig, XSEG_DELETE, "g/0");
	expect_syncs(0, 1);
	must(&rig, XSEG_COPY, "h/0", 0, (size_t)(stpcpy(rig.buffer, "g/1") - rig.buffer));
	expect_syncs(1, 2);
	must(&rig, XSEG_DELETE, "g/1");
	expect_syncs(0, 1);
	must(&rig, XSEG_WRITE, "h/0", 0, 512, XSEG_FUA);
	ck_assert_uint_eq(faults->fdatasync.calls, 1);
	ck_assert_uint_eq(faults->syncfs.calls, 0);
}
END_TEST

START_TEST(a_flush_covers_renaming_and_emptying)
{
	rig_put(&rig, "g/0", 0, 512, 1);
	expect_syncs(1, 2);
	must(&rig, XSEG_RENAME, "g/1", 0, (size_t)(stpcpy(rig.buffer, "g/0") - rig.buffer));
	expect_syncs(0, 1);
	rig_put(&rig, "g/1", 0, 512, 2);
	must(&rig, XSEG_RENAME, "g/2", 0, (size_t)(stpcpy(rig.buffer, "g/1") - rig.buffer));
	expect_syncs(1, 1);
	must(&rig, XSEG_DISCARD, "g/2", .flags = XSEG_WHOLE);
	expect_syncs(1, 0);
	must(&rig, XSEG_ZERO, "g/3", .flags = XSEG_WHOLE | XSEG_NO_HOLE);
	expect_syncs(1, 1);
}
END_TEST

START_TEST(flushes_share_a_sync_only_if_it_covers_them)
{
	struct reply first, sharing, later[2];

	rig_put(&rig, "a", 0, 512, 1);
	rig_put(&rig, "b", 0, 512, 1);
	faults->fdatasync.hold = true;
	rig_send(&rig, flush, &first);
	eventually(faults->fdatasync.calls == 2);
	rig_send(&rig, flush, &sharing);
	rig_put(&rig, "a", 0, 512, 2);
	rig_send(&rig, flush, &later[0]);
	rig_send(&rig, flush, &later[1]);
	settle();
	ck_assert(!first.came && !sharing.came && !later[0].came);
	faults->fdatasync.hold = false;
	ck_assert(!rig_await(&rig, &first) && !rig_await(&rig, &sharing));
	ck_assert(!rig_await(&rig, &later[0]) && !rig_await(&rig, &later[1]));
	ck_assert_uint_eq(faults->fdatasync.calls, 3);
}
END_TEST

START_TEST(a_failed_sync_changes_the_incarnation)
{
	struct fault *const fault = _i ? &faults->fsync : &faults->fdatasync;

	rig_put(&rig, "a", 0, 512, 1);
	const uint64_t before = rig.value;

	fault->error = EDQUOT;
	ck_assert_int_eq(rig_ask(&rig, flush), -ENOSPC);
	fault->error = 0;
	must(&rig, XSEG_FLUSH);
	ck_assert_uint_ne(rig.value, before);
	ck_assert_uint_eq(faults->syncfs.calls, 1);
	ck_assert_uint_eq(rig_logged(&rig, "quota"), 1);
}
END_TEST

START_TEST(a_change_that_spans_a_failed_sync_is_not_vouched_for)
{
	struct reply write;

	rig_put(&rig, "a", 0, 4 * KIB, 1);
	faults->pwrite.hold = true;
	rig_send(&rig, (struct ask){ XSEG_WRITE, "a", .length = 4 * KIB }, &write);
	faults->fdatasync.error = EIO;
	ck_assert_int_eq(rig_ask(&rig, flush), -EIO);
	faults->fdatasync.error = 0;
	faults->pwrite.hold = false;
	ck_assert_int_eq(rig_await(&rig, &write), 0);
	must(&rig, XSEG_FLUSH);
	ck_assert_uint_ne(rig.value, write.value);
}
END_TEST

START_TEST(few_descriptors_lose_no_sync_and_no_error)
{
	const unsigned count = 3 * rig.descriptors;
	char name[16];

	for (unsigned round = 0; round < 2; round++) {
		faults->fdatasync.error = round ? EIO : 0;
		for (unsigned i = 0; i < count; i++) {
			format_into(name, sizeof(name), "%u", i);
			rig_put(&rig, name, 0, 4 * KIB, 1);
		}
		faults->fdatasync.error = 0;
		ck_assert_int_eq(rig_ask(&rig, flush), round ? -EIO : 0);
		ck_assert_uint_eq(atomic_exchange(&faults->fdatasync.calls, 0), count);
	}
}
END_TEST

START_TEST(a_failed_close_changes_the_incarnation)
{
	rig_put(&rig, "a", 0, 4 * KIB, 1);
	const uint64_t before = rig.value;

	faults->close.error = EIO;
	must(&rig, XSEG_DELETE, "a");
	faults->close.error = 0;
	ck_assert_int_eq(rig_ask(&rig, flush), -EIO);
	must(&rig, XSEG_FLUSH);
	ck_assert_uint_ne(rig.value, before);
}
END_TEST

START_TEST(a_successor_syncs_what_its_predecessor_left)
{
	rig_put(&rig, "a", 0, 512, 1);
	must(&rig, XSEG_FLUSH);
	rig_stop(&rig);
	rig_start(&rig);
	must(&rig, XSEG_DELETE, "a");
	rig_kill(&rig);
	ck_assert_uint_eq(faults->syncfs.calls, 0);
	rig_start(&rig);
	must(&rig, XSEG_DELETE, "a");
	must(&rig, XSEG_FLUSH);
	ck_assert_uint_eq(faults->syncfs.calls, 1);
}
END_TEST

START_TEST(a_full_store_says_so_once_and_still_deletes)
{
	static const int errors[] = { ENOSPC, EDQUOT, EFBIG };

	rig_put(&rig, "a", 0, 4 * KIB, 1);
	for (unsigned i = 0; i < 3; i++) {
		faults->pwrite.error = 0;
		rig_put(&rig, "a", 0, 4 * KIB, 2);
		faults->pwrite.error = faults->fallocate.error = errors[_i];
		ck_assert_int_eq(ask(&rig, XSEG_WRITE, "b", 0, 4 * KIB), -ENOSPC);
	}
	must(&rig, XSEG_DELETE, "a");
	must(&rig, XSEG_FLUSH);
	faults->pwrite.error = 0;
	rig_put(&rig, "b", 0, 4 * KIB, 1);
	ck_assert_uint_eq(rig_logged(&rig, "cannot write to"), 1);
	ck_assert_uint_eq(rig_logged(&rig, "again"), 1);
}
END_TEST

START_TEST(a_dead_clients_write_holds_up_its_store_alone)
{
	struct reply late, read;
	struct client dead;

	assert_ok(rig_attach(&rig, rig_image(&rig, MIB).text, false), &rig.error);
	const uint64_t image = rig.store;

	rig.store = XSEG_HOME_STORE;
	assert_ok(client_open(&dead, rig.segment, 4, 4 * KIB, &rig.error), &rig.error);
	char *const data = memset(client_buffer_take(&dead, 4 * KIB), 7, 4 * KIB);

	faults->pwrite.hold = true;
	rig_send_on(&rig, &dead, (struct ask){ XSEG_WRITE, "a", 0, 4 * KIB, .data = data }, &late);
	eventually(faults->pwrite.calls);
	client_close(&dead);
	settle();
	rig_send(&rig, (struct ask){ XSEG_READ, "a", .length = 4 * KIB }, &read);
	rig.store = image;
	ck_assert_int_eq(ask(&rig, XSEG_INFO, "1"), -ENOENT);
	must(&rig, XSEG_READ, "0", 0, 512, .data = rig.buffer + 4 * KIB);
	ck_assert(!read.came);
	faults->pwrite.hold = false;
	ck_assert_int_eq(rig_await(&rig, &read), 0);
	ck_assert(read.value == 4 * KIB && rig.buffer[0] == 7);
}
END_TEST

START_TEST(a_hung_store_stalls_no_other)
{
	struct reply writes[100];

	assert_ok(rig_attach(&rig, rig_image(&rig, MIB).text, false), &rig.error);
	faults->pwrite.hold = true;
	for (size_t i = 0; i < ARRAY_SIZE(writes); i++)
		rig_send(&rig,
			 (struct ask){ XSEG_WRITE, "0", .offset = i * 4 * KIB, .length = 4 * KIB },
			 &writes[i]);
	rig.store = XSEG_HOME_STORE;
	ck_assert_int_eq(ask(&rig, XSEG_INFO, "a"), -ENOENT);
	faults->pwrite.hold = false;
	for (size_t i = 0; i < ARRAY_SIZE(writes); i++)
		ck_assert_int_eq(rig_await(&rig, &writes[i]), 0);
}
END_TEST

START_TEST(a_write_to_a_file_that_was_taken_away_is_not_called_durable)
{
	const struct instance_path file = rig_path(&rig, "store/blocks/a");

	rig.space = XSEG_BLOCKS;
	rig_put(&rig, "a", 0, 512, 1);
	must(&rig, XSEG_FLUSH);
	require(!(_i ? rename(file.text, rig_path(&rig, "moved").text) : unlink(file.text)));
	rig_put(&rig, "a", 0, 512, 2);
	ck_assert_int_eq(rig_ask(&rig, flush), -EIO);
	ck_assert_uint_eq(rig_logged(&rig, "blocks/a was removed or replaced"), 1);
	rig_put(&rig, "a", 0, 512, 2);
	must(&rig, XSEG_FLUSH);
	rig_stop(&rig);
	rig_start(&rig);
	rig_expect(&rig, "a", 0, 512, 2);
}
END_TEST

START_TEST(deleting_a_file_that_was_taken_away_closes_it)
{
	rig.space = XSEG_BLOCKS;
	rig_put(&rig, "a", 0, 512, 1);
	require(!unlink(rig_path(&rig, "store/blocks/a").text));
	must(&rig, XSEG_DELETE, "a");
	rig_expect(&rig, "a", 0, 512, 0);
	rig_put(&rig, "a", 0, 512, 2);
	must(&rig, XSEG_FLUSH);
	must(&rig, XSEG_INFO, "a");
}
END_TEST

START_TEST(our_own_removal_fails_no_flush)
{
	struct reply flushed, deleted;

	rig.space = XSEG_BLOCKS;
	rig_put(&rig, "a", 0, 512, 1);
	faults->fdatasync.hold = true;
	rig_send(&rig, flush, &flushed);
	eventually(faults->fdatasync.calls);
	rig_send(&rig, (struct ask){ .op = XSEG_DELETE, "a" }, &deleted);
	eventually(access(rig_path(&rig, "store/blocks/a").text, F_OK));
	faults->fdatasync.hold = false;
	ck_assert(!rig_await(&rig, &flushed) && !rig_await(&rig, &deleted));
}
END_TEST

UNIT_CASE(durability)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
	tcase_add_test(tests, a_flush_syncs_what_changed_and_no_more);
	tcase_add_test(tests, a_flush_covers_renaming_and_emptying);
	tcase_add_test(tests, flushes_share_a_sync_only_if_it_covers_them);
	tcase_add_loop_test(tests, a_failed_sync_changes_the_incarnation, 0, 2);
	tcase_add_test(tests, a_change_that_spans_a_failed_sync_is_not_vouched_for);
	tcase_add_test(tests, few_descriptors_lose_no_sync_and_no_error);
	tcase_add_test(tests, a_failed_close_changes_the_incarnation);
	tcase_add_test(tests, a_successor_syncs_what_its_predecessor_left);
	tcase_add_loop_test(tests, a_full_store_says_so_once_and_still_deletes, 0, 3);
	tcase_add_test(tests, a_dead_clients_write_holds_up_its_store_alone);
	tcase_add_test(tests, a_hung_store_stalls_no_other);
	tcase_add_loop_test(tests, a_write_to_a_file_that_was_taken_away_is_not_called_durable, 0,
			    2);
	tcase_add_test(tests, deleting_a_file_that_was_taken_away_closes_it);
	tcase_add_test(tests, our_own_removal_fails_no_flush);
}
