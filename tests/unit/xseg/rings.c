/* Requests and replies between a port and servers that the test steps by hand. */
#include "tests/unit/xseg/fixture.h"

static struct xseg_port *port;
static struct echo echo;

static void set_up(void)
{
	port = open_port(200, 8 * KIB);
	echo_open(&echo, ENDPOINT);
}

static void tear_down(void)
{
	xseg_server_close(echo.server);
	xseg_port_close(port);
}

START_TEST(a_request_and_its_buffer_reach_the_server)
{
	struct reply reply = { 0 };
	struct xseg_slot *const slot = take_ping(port, XSEG_OBJECT_MAX - 4 * KIB, &reply);
	char name[XSEG_NAME_MAX + 1];

	format_into(name, sizeof(name), "%0*d", XSEG_NAME_MAX, 7);
	ck_assert(xseg_request_name(&slot->request, name));
	slot->request.op = XSEG_READ;
	slot->request.buffer = slot->request.length = 4 * KIB;
	xseg_port_submit(port, slot, 1U << ENDPOINT);
	xseg_port_publish(port);
	echo.holding = true;
	echo_run(&echo);
	ck_assert_uint_eq(echo.held_count, 1);
	ck_assert_str_eq(echo.held[0]->request.name, name);
	ck_assert_ptr_eq(echo.held[0]->data, xseg_port_buffers(port) + 4 * KIB);
	ck_assert_uint_eq(xseg_port_reap(port), 0);
	echo.status = -ENOSPC;
	echo_release(&echo);
	ck_assert_uint_eq(xseg_port_reap(port), 1);
	ck_assert_int_eq(reply.status, -ENOSPC);
	ck_assert_uint_eq(reply.value, XSEG_OBJECT_MAX - 4 * KIB);
}
END_TEST

START_TEST(full_batches_go_round_the_rings)
{
	struct reply replies[256] = { 0 };

	ck_assert_uint_eq(xseg_port_depth(port), ARRAY_SIZE(replies));
	for (unsigned round = 1; round <= 10; round++) {
		for (size_t i = 0; i < ARRAY_SIZE(replies); i++)
			xseg_port_submit(port, take_ping(port, round * i, &replies[i]),
					 1U << ENDPOINT);
		ck_assert_ptr_null(xseg_port_take(port, NULL, NULL));
		echo_run(&echo);
		ck_assert_uint_eq(echo.served, (round - 1) * ARRAY_SIZE(replies));
		xseg_port_publish(port);
		echo_run(&echo);
		ck_assert_uint_eq(xseg_port_reap(port), ARRAY_SIZE(replies));
		for (size_t i = 0; i < ARRAY_SIZE(replies); i++)
			require(replies[i].count == round && replies[i].value == round * i);
	}
}
END_TEST

START_TEST(a_busy_port_does_not_hold_up_another)
{
	struct xseg_port *const other = open_port(1, 0);
	struct reply flood = { 0 }, single = { 0 };

	while (xseg_port_free_slots(port))
		ping(port, 0, &flood);
	ping(other, 0, &single);
	xseg_server_poll(echo.server);
	ck_assert_uint_eq(xseg_port_reap(other), 1);
	ck_assert_uint_lt(xseg_port_reap(port), xseg_port_depth(port));
	xseg_port_close(other);
}
END_TEST

START_TEST(only_a_sleeper_is_rung)
{
	const int server_bell = xseg_server_fd(echo.server), port_bell = xseg_port_fd(port);
	struct reply reply = { 0 };

	assert_served(&echo, port);
	ck_assert(!readable(server_bell, 0) && !readable(port_bell, 0));
	ck_assert(xseg_server_arm(echo.server));
	ping(port, 0, &reply);
	ck_assert(readable(server_bell, 0));
	ck_assert(!xseg_server_arm(echo.server));
	xseg_server_silence(echo.server);
	ck_assert(!readable(server_bell, 0));
	ck_assert(xseg_port_arm(port));
	echo_run(&echo);
	ck_assert(readable(port_bell, 0));
	ck_assert(!xseg_port_arm(port));
}
END_TEST

START_TEST(a_broadcast_is_answered_once_by_all)
{
	struct reply reply = { 0 };
	struct echo second, third;

	echo_open(&second, ENDPOINT + 1);
	echo_open(&third, ENDPOINT + 2);
	second.status = -EIO;
	xseg_port_submit(port, take_ping(port, 0, &reply), 7U << ENDPOINT);
	xseg_port_publish(port);
	echo_run(&echo);
	echo_run(&second);
	ck_assert_uint_eq(xseg_port_reap(port), 0);
	/* Only the one that has not answered is asked again. */
	xseg_server_close(second.server);
	echo_open(&second, ENDPOINT + 1);
	echo_run(&second);
	xseg_port_reap(port);
	echo_run(&second);
	echo_run(&third);
	ck_assert_uint_eq(xseg_port_reap(port), 1);
	ck_assert_int_eq(reply.status, -EIO);
	ck_assert_uint_eq(second.served, 0);
	xseg_server_close(second.server);
	xseg_server_close(third.server);
}
END_TEST

START_TEST(the_next_server_gets_the_unanswered_in_order)
{
	struct reply replies[4] = { 0 };

	ping(port, 0, &replies[0]);
	echo_run(&echo);
	echo.holding = true;
	ping(port, 1, &replies[1]);
	echo_run(&echo);
	echo.held[0]->slot->memo = 99;
	xseg_server_stop(echo.server);
	ping(port, 2, &replies[2]);
	echo_run(&echo);
	ck_assert_uint_eq(echo.served, 2);
	xseg_server_close(echo.server);
	/* The last takes the first one's slot, so slots and age are in different orders. */
	ck_assert_uint_eq(xseg_port_reap(port), 1);
	ping(port, 3, &replies[3]);
	echo_open(&echo, ENDPOINT);
	echo.holding = true;
	echo_run(&echo);
	xseg_port_reap(port);
	echo_run(&echo);
	ck_assert_uint_eq(echo.held_count, 3);
	ck_assert_uint_eq(echo.held[0]->slot->memo, 99);
	for (unsigned i = 0; i < 3; i++)
		ck_assert_uint_eq(echo.held[i]->request.offset, i + 1);
	echo_release(&echo);
	ck_assert_uint_eq(xseg_port_reap(port), 3);
}
END_TEST

START_TEST(the_end_fails_what_is_unanswered)
{
	struct reply answered = { 0 }, waiting = { 0 }, late = { 0 };

	ping(port, 0, &answered);
	echo_run(&echo);
	ping(port, 0, &waiting);
	xseg_end(the_segment);
	ck_assert(readable(xseg_port_fd(port), 0));
	ck_assert_uint_eq(xseg_port_reap(port), 2);
	ping(port, 0, &late);
	ck_assert(!xseg_port_arm(port));
	ck_assert_uint_eq(xseg_port_reap(port), 1);
	ck_assert_int_eq(answered.status, 0);
	ck_assert_int_eq(waiting.status, -ESHUTDOWN);
	ck_assert_int_eq(late.status, -ESHUTDOWN);
}
END_TEST

START_TEST(a_check_notices_an_unlinked_segment)
{
	ck_assert_int_eq(xseg_port_broken(port), 0);
	xseg_port_check(port);
	ck_assert_int_eq(xseg_port_broken(port), -ESHUTDOWN);
}
END_TEST

UNIT_CASE(rings)
{
	add_segment_fixture(tests);
	tcase_add_checked_fixture(tests, set_up, tear_down);
	tcase_add_test(tests, a_request_and_its_buffer_reach_the_server);
	tcase_add_test(tests, full_batches_go_round_the_rings);
	tcase_add_test(tests, a_busy_port_does_not_hold_up_another);
	tcase_add_test(tests, only_a_sleeper_is_rung);
	tcase_add_test(tests, a_broadcast_is_answered_once_by_all);
	tcase_add_test(tests, the_next_server_gets_the_unanswered_in_order);
	tcase_add_test(tests, the_end_fails_what_is_unanswered);
	tcase_add_test(tests, a_check_notices_an_unlinked_segment);
}
