/* Files as attached images. */
#include <sys/stat.h>
#include <unistd.h>

#include "tests/unit/store/rig.h"

static struct rig rig;

static void set_up(void)
{
	rig_open(&rig);
	rig_start(&rig);
}

static void tear_down(void)
{
	rig_close(&rig);
}

static void attach(uint64_t size, bool read_only)
{
	assert_ok(rig_attach(&rig, rig_image(&rig, size).text, read_only), &rig.error);
}

static void expect_refusal(const char *location, bool read_only, const char *words)
{
	ck_assert_int_lt(rig_attach(&rig, location, read_only), 0);
	assert_mentions(&rig.error, words);
}

static uint64_t image_size(void)
{
	struct stat found;

	require(!stat(rig_path(&rig, "image").text, &found));
	return (uint64_t)found.st_size;
}

START_TEST(what_is_no_image_is_refused)
{
	require(!mkfifo(rig_path(&rig, "fifo").text, 0600));
	expect_refusal(rig_path(&rig, "fifo").text, true, "is a FIFO");
	expect_refusal(rig.directory, true, "is a directory");
	expect_refusal("/dev/null", true, "is a character device");
	expect_refusal(rig_image(&rig, 0).text, false, "is empty");
	expect_refusal(rig_path(&rig, "absent").text, false, "No such file");
	expect_refusal("tape://library/1", false, "no driver");
	rig.store = 1;
	ck_assert_int_eq(ask(&rig, XSEG_READ, "0", 0, 512), -ENODEV);
	must(&rig, XSEG_DROP);
	ck_assert_uint_eq(rig_logged(&rig, "unavailable"), 0);
}
END_TEST

START_TEST(an_odd_size_never_changes)
{
	const uint64_t size = 8 * KIB + 123;

	attach(size, false);
	ck_assert_uint_eq(rig.value, size);
	rig_put(&rig, "0", 0, size, 1);
	memset(memset(rig.buffer, 0, 4 * KIB), 2, 123);
	must(&rig, XSEG_WRITE, "0", 8 * KIB, 4 * KIB);
	rig_expect(&rig, "0", 8 * KIB, 123, 2);
	must(&rig, XSEG_ZERO, "0", 8 * KIB + 100, MIB, XSEG_NO_HOLE);
	rig_expect(&rig, "0", 8 * KIB + 100, 4 * KIB, 0);
	ck_assert_uint_eq(rig.value, 23);
	must(&rig, XSEG_DELETE, "0");
	ck_assert_uint_eq(image_size(), size);
}
END_TEST

START_TEST(a_read_only_image_takes_no_change)
{
	attach(MIB, true);
	ck_assert_int_eq(ask(&rig, XSEG_WRITE, "0", 0, 512), -EROFS);
	ck_assert_int_eq(ask(&rig, XSEG_DELETE, "0"), -EROFS);
	must(&rig, XSEG_FLUSH);
	require(!chmod(rig_path(&rig, "image").text, 0400));
	assert_ok(rig_attach(&rig, rig_path(&rig, "image").text, true), &rig.error);
	rig_expect(&rig, "0", 0, MIB, 0);
}
END_TEST

START_TEST(another_name_for_an_unopened_image_is_refused)
{
	attach(MIB, _i);
	rig_stop(&rig);
	rig_start(&rig);
	require(!link(rig_path(&rig, "image").text, rig_path(&rig, "link").text));
	expect_refusal(rig_path(&rig, "link").text, !_i, "already attached as the volume 'vm'");
}
END_TEST

START_TEST(another_instance_is_kept_out_until_a_drop)
{
	struct rig other;

	attach(MIB, false);
	rig_open(&other);
	rig_start(&other);
	ck_assert_int_eq(rig_attach(&other, rig_path(&rig, "image").text, true), -EBUSY);
	assert_mentions(&other.error, "is in use");
	must(&rig, XSEG_DROP);
	assert_ok(rig_attach(&other, rig_path(&rig, "image").text, false), &other.error);
	rig_close(&other);
}
END_TEST

START_TEST(a_drop_waits_for_the_requests_before_it)
{
	struct reply write, drop;

	rig_stop(&rig);
	use_io_uring(false);
	rig_start(&rig);
	attach(MIB, false);
	faults->pwrite.hold = true;
	rig_send(&rig, (struct ask){ XSEG_WRITE, "0", .length = 100 }, &write);
	rig_send(&rig, (struct ask){ .op = XSEG_DROP }, &drop);
	eventually(faults->pwrite.calls);
	must(&rig, XSEG_PING);
	ck_assert(!drop.came);
	faults->pwrite.hold = false;
	ck_assert_int_eq(rig_await(&rig, &drop), 0);
	ck_assert(write.came && !write.status);
	must(&rig, XSEG_FLUSH);
	ck_assert_uint_ne(rig.value, write.value);
}
END_TEST

START_TEST(a_shortened_image_gives_errors)
{
	const struct ask asks[] = {
		{ XSEG_READ, "0", .offset = 512 * KIB, .length = 4 * KIB },
		{ XSEG_WRITE, "0", .offset = MIB - 4 * KIB, .length = 4 * KIB },
		{ XSEG_ZERO, "0", 0, MIB, .flags = XSEG_NO_HOLE },
		{ XSEG_INFO, .name = "0" },
	};

	attach(MIB, false);
	rig_image(&rig, 4 * KIB);
	ck_assert_int_eq(rig_ask(&rig, asks[_i]), -EIO);
	rig_stop(&rig);
	rig_start(&rig);
	ck_assert_int_eq(rig_ask(&rig, asks[_i]), -EIO);
	ck_assert_uint_eq(image_size(), 4 * KIB);
	ck_assert_uint_eq(rig_logged(&rig, "has shrunk from 1048576 to 4096"), 2);
	rig_image(&rig, 2 * MIB);
	eventually(!ask(&rig, XSEG_READ, "0", MIB - 1, 2));
	ck_assert_uint_eq(rig.value, 1);
}
END_TEST

START_TEST(a_deleted_image_is_not_flushed_and_not_absent)
{
	attach(MIB, false);
	rig_put(&rig, "0", 0, 4 * KIB, 1);
	require(!unlink(rig_path(&rig, "image").text));
	ck_assert_int_eq(ask(&rig, XSEG_FLUSH), -ENOTCONN);
	ck_assert_int_eq(ask(&rig, XSEG_INFO, "0"), -ENOTCONN);
}
END_TEST

START_TEST(holes_are_absent_objects)
{
	attach(3 * LAYOUT_IMAGE_OBJECT, false);
	rig_put(&rig, "1", 2 * MIB, 1, 1);
	ck_assert_int_eq(ask(&rig, XSEG_INFO, "0"), -ENOENT);
	must(&rig, XSEG_INFO, "1");
	ck_assert_int_eq(ask(&rig, XSEG_INFO, "2"), -ENOENT);
	must(&rig, XSEG_DELETE, "1");
	ck_assert_int_eq(ask(&rig, XSEG_INFO, "1"), -ENOENT);
}
END_TEST

UNIT_CASE(image)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
	tcase_add_test(tests, what_is_no_image_is_refused);
	tcase_add_test(tests, an_odd_size_never_changes);
	tcase_add_test(tests, a_read_only_image_takes_no_change);
	tcase_add_loop_test(tests, another_name_for_an_unopened_image_is_refused, 0, 2);
	tcase_add_test(tests, another_instance_is_kept_out_until_a_drop);
	tcase_add_test(tests, a_drop_waits_for_the_requests_before_it);
	tcase_add_loop_test(tests, a_shortened_image_gives_errors, 0, 4);
	tcase_add_test(tests, a_deleted_image_is_not_flushed_and_not_absent);
	tcase_add_test(tests, holes_are_absent_objects);
}
