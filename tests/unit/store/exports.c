/* NBD exports as attached images, served by nbdkit. */
#include <signal.h>
#include <stdlib.h>

#include "tests/unit/store/rig.h"

static const struct ask read_page = { XSEG_READ, "0", .length = 4 * KIB };
static struct rig rig;

static void set_up(void)
{
	rig_open(&rig);
	rig.settings.store_timeout = 10 * SECOND;
	rig_start(&rig);
	rig_image(&rig, 4 * MIB);
}

static void tear_down(void)
{
	rig_close(&rig);
}

static void attach(void)
{
	assert_ok(rig_attach(&rig, rig_uri(&rig).text, false), &rig.error);
}

static void expect_refusal(const char *uri, const char *words)
{
	ck_assert_int_lt(rig_attach(&rig, uri, false), 0);
	assert_mentions(&rig.error, words);
}

START_TEST(open_says_what_is_wrong)
{
	expect_refusal(rig_uri(&rig).text, "No such file");
	expect_refusal("nbd+unix:///", "socket");
	serve(&rig, "-r", "file", "IMAGE");
	expect_refusal(rig_uri(&rig).text, "--read-only");
	assert_ok(rig_attach(&rig, rig_uri(&rig).text, true), &rig.error);
	rig_expect(&rig, "0", 0, 100, 0);
}
END_TEST

START_TEST(a_silent_server_times_out)
{
	rig_stop(&rig);
	rig.settings.store_timeout = SECOND;
	rig_start(&rig);
	serve(&rig, "file", "IMAGE");
	rig_freeze_server(&rig);
	expect_refusal(rig_uri(&rig).text, "did not answer within 1s");
}
END_TEST

START_TEST(an_outage_fails_requests_and_ends_by_itself)
{
	struct reply caught;

	serve(&rig, "file", "IMAGE");
	attach();
	rig_put(&rig, "0", 0, 4 * KIB, 1);
	const uint64_t incarnation = rig.value;

	rig_freeze_server(&rig);
	rig_send(&rig,
		 _i ? (struct ask){ XSEG_WRITE, "0", .offset = MIB, .length = MIB } : read_page,
		 &caught);
	must(&rig, XSEG_PING);
	rig_kill_server(&rig);
	ck_assert_int_eq(rig_await(&rig, &caught), -ENOTCONN);
	ck_assert_int_eq(ask(&rig, XSEG_FLUSH), -ENOTCONN);
	ck_assert_int_eq(ask(&rig, XSEG_INFO, "0"), -ENOTCONN);
	serve(&rig, "file", "IMAGE");
	eventually(!ask(&rig, XSEG_FLUSH));
	ck_assert_uint_ne(rig.value, incarnation);
	rig_expect(&rig, "0", 0, 4 * KIB, 1);
	ck_assert_uint_eq(rig_logged(&rig, "lost the connection"), 1);
	ck_assert_uint_eq(rig_logged(&rig, "is available again"), 1);
}
END_TEST

START_TEST(another_size_on_reconnecting_is_an_error)
{
	serve(&rig, "file", "IMAGE");
	attach();
	rig_kill_server(&rig);
	ck_assert_int_eq(rig_ask(&rig, read_page), -ENOTCONN);
	serve(&rig, "memory", "8M");
	eventually(rig_ask(&rig, read_page) == -EIO);
	ck_assert_uint_eq(rig_logged(&rig, "has changed from 4194304 to 8388608"), 1);
}
END_TEST

START_TEST(a_servers_errors_keep_their_meaning)
{
	static const struct {
		const char *word;
		int status;
	} errors[] = { { "error=EIO", -EIO },
		       { "error=ENOSPC", -ENOSPC },
		       { "error=EINVAL", -EIO },
		       { "error=ESHUTDOWN", -ENOTCONN } };

	serve(&rig, "--filter=error", "file", "IMAGE", errors[_i].word, "error-rate=100%");
	attach();
	ck_assert_int_eq(rig_ask(&rig, read_page), errors[_i].status);
	ck_assert_int_eq(ask(&rig, XSEG_WRITE, "0", 0, 512), errors[_i].status);
}
END_TEST

START_TEST(a_hung_server_is_waited_for_alone)
{
	struct reply writes[8];

	serve(&rig, "file", "IMAGE");
	attach();
	rig_freeze_server(&rig);
	for (size_t i = 0; i < ARRAY_SIZE(writes); i++)
		rig_send(&rig,
			 (struct ask){ XSEG_WRITE, "0", .offset = i * 512 * KIB,
				       .length = 512 * KIB },
			 &writes[i]);
	rig.store = XSEG_HOME_STORE;
	ck_assert_int_eq(ask(&rig, XSEG_INFO, "a"), -ENOENT);
	require(!kill(rig.server, SIGCONT));
	for (size_t i = 0; i < ARRAY_SIZE(writes); i++)
		ck_assert_int_eq(rig_await(&rig, &writes[i]), 0);
}
END_TEST

START_TEST(an_unanswered_read_does_not_prevent_a_stop)
{
	struct reply read;

	serve(&rig, "file", "IMAGE");
	attach();
	rig_freeze_server(&rig);
	rig_send(&rig, read_page, &read);
	must(&rig, XSEG_PING);
	rig_stop(&rig);
	ck_assert_int_eq(rig_await(&rig, &read), -ENOTCONN);
}
END_TEST

/* libnbd refuses to send what the server did not offer. */
START_TEST(a_server_with_only_reads_and_writes_will_do)
{
	char *const write = xformat("pwrite=dd of=%s/image seek=$4 conv=notrunc oflag=seek_bytes "
				    "bs=64K status=none",
				    rig.directory);
	char *const read = xformat("pread=dd if=%s/image skip=$4 count=$3 "
				   "iflag=skip_bytes,count_bytes status=none",
				   rig.directory);

	serve(&rig, "--filter=nozero", "eval", "get_size=echo 4M", write, read);
	attach();
	rig_put(&rig, "0", 0, 8 * KIB, 1);
	must(&rig, XSEG_ZERO, "0", 0, 4 * KIB);
	must(&rig, XSEG_DISCARD, "0", 4 * KIB, 4 * KIB);
	must(&rig, XSEG_FLUSH);
	rig_expect(&rig, "0", 0, 4 * KIB, 0);
	rig_expect(&rig, "0", 4 * KIB, 4 * KIB, 1);
	free(write);
	free(read);
}
END_TEST

START_TEST(changes_of_any_alignment_read_nothing)
{
	serve(&rig, "--filter=error", "file", "IMAGE", "error-pread-rate=100%");
	attach();
	rig_put(&rig, "0", 3, 1001, 1);
	must(&rig, XSEG_ZERO, "0", 5, 7);
	must(&rig, XSEG_INFO, "0");
	must(&rig, XSEG_FLUSH);
}
END_TEST

UNIT_CASE(exports)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
	tcase_add_test(tests, open_says_what_is_wrong);
	tcase_add_test(tests, a_silent_server_times_out);
	tcase_add_loop_test(tests, an_outage_fails_requests_and_ends_by_itself, 0, 2);
	tcase_add_test(tests, another_size_on_reconnecting_is_an_error);
	tcase_add_loop_test(tests, a_servers_errors_keep_their_meaning, 0, 4);
	tcase_add_test(tests, a_hung_server_is_waited_for_alone);
	tcase_add_test(tests, an_unanswered_read_does_not_prevent_a_stop);
	tcase_add_test(tests, a_server_with_only_reads_and_writes_will_do);
	tcase_add_test(tests, changes_of_any_alignment_read_nothing);
}
