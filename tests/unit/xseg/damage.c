/* A client that scribbles on its own memory, as one with a stray pointer would, harms no other. */
#include "tests/unit/xseg/fixture.h"
#include "xseg/layout.h"

enum {
	DEPTH = 4,
	BUFFER_BYTES = 8192
};

static struct xseg_port *faulty, *bystander;
static struct xseg_port_header *header;
static struct xseg_rings rings;
static struct reply reply;
static struct echo echo;

static void set_up(void)
{
	faulty = open_port(DEPTH, BUFFER_BYTES);
	bystander = open_port(DEPTH, 0);
	header = &the_segment->header->ports[0];
	rings = xseg_rings(the_segment, &header->geometry, ENDPOINT);
	reply = (struct reply){ 0 };
	echo_open(&echo, ENDPOINT);
}

static void tear_down(void)
{
	echo_release(&echo);
	assert_served(&echo, bystander);
	xseg_port_close(faulty);
	echo_run(&echo);
	faulty = open_port(DEPTH, BUFFER_BYTES);
	assert_served(&echo, faulty);
	xseg_port_close(faulty);
	xseg_port_close(bystander);
	xseg_server_close(echo.server);
}

static const struct xseg_request invalid[] = {
	{ .op = XSEG_OP_COUNT },
	{ .space = XSEG_SPACE_COUNT },
	{ .flags = XSEG_FLAG_MASK + 1 },
	{ .name_length = XSEG_NAME_MAX + 1 },
	{ .name_length = 3, .name = "a\0b" },
	{ .offset = XSEG_OBJECT_MAX, .length = 1 },
	{ .offset = UINT64_MAX, .length = 2 },
	{ .op = XSEG_READ, .length = BUFFER_BYTES + 1 },
	{ .op = XSEG_WRITE, .buffer = BUFFER_BYTES, .length = 1 },
	{ .op = XSEG_CONTROL, .buffer = UINT32_MAX, .length = 2 },
};

START_TEST(an_invalid_request_costs_only_itself)
{
	struct xseg_slot *const slot = take_ping(faulty, 0, &reply);

	slot->request = invalid[_i];
	xseg_port_submit(faulty, slot, 1U << ENDPOINT);
	xseg_port_publish(faulty);
	echo_run(&echo);
	xseg_port_reap(faulty);
	ck_assert_int_eq(reply.status, -EINVAL);
	ck_assert_uint_eq(echo.served, 0);
	assert_served(&echo, faulty);
}
END_TEST

START_TEST(a_job_is_a_copy)
{
	echo.holding = true;
	ping(faulty, 5, &reply);
	echo_run(&echo);
	memset(&echo.held[0]->slot->request, 0xff, sizeof(struct xseg_request));
	echo_release(&echo);
	xseg_port_reap(faulty);
	ck_assert_uint_eq(reply.value, 5);
}
END_TEST

static void assert_port_lost(void)
{
	echo_run(&echo);
	/* The first may only find out. */
	xseg_port_reap(faulty);
	xseg_port_reap(faulty);
	ck_assert_uint_eq(reply.count, 1);
	ck_assert_int_eq(reply.status, -EPROTO);
	ck_assert_int_eq(xseg_port_broken(faulty), -EPROTO);
}

static const struct xseg_geometry geometries[] = {
	{ 0, XSEG_CHUNK, 0 },
	{ 3, XSEG_CHUNK, 0 },
	{ 2 * XSEG_DEPTH_MAX, XSEG_CHUNK, 0 },
	{ DEPTH, 0, 0 },
	{ DEPTH, XSEG_CHUNK + 1, 0 },
	{ DEPTH, XSEG_BYTES, 0 },
	{ DEPTH, XSEG_CHUNK, UINT32_MAX },
	/* Inside the segment, but nobody's; the bystander's; reaching beyond its own. */
	{ DEPTH, XSEG_CHUNK, 0 },
	{ DEPTH, XSEG_BYTES - 2 * XSEG_CHUNK, 0 },
	{ DEPTH, XSEG_BYTES - 2 * XSEG_CHUNK, XSEG_CHUNK },
};

START_TEST(a_corrupt_geometry_costs_the_port)
{
	header->geometry = geometries[_i];
	ping(faulty, 0, &reply);
	assert_port_lost();
}
END_TEST

START_TEST(a_wild_position_costs_the_port)
{
	ping(faulty, 0, &reply);
	rings.lane->submitted = 1000;
	assert_port_lost();
}
END_TEST

START_TEST(a_wild_slot_costs_the_port)
{
	ping(faulty, 0, &reply);
	rings.submissions[0].slot = DEPTH;
	assert_port_lost();
}
END_TEST

START_TEST(more_requests_than_slots_cost_the_port)
{
	echo.holding = true;
	ping(faulty, 0, &reply);
	echo_run(&echo);
	for (unsigned i = 1; i <= DEPTH; i++)
		rings.submissions[i] = rings.submissions[0];
	rings.lane->submitted = DEPTH + 1;
	assert_port_lost();
	ck_assert_uint_eq(echo.abandoned, 1);
}
END_TEST

START_TEST(a_wild_completion_costs_the_port)
{
	ping(faulty, 0, &reply);
	echo_run(&echo);
	rings.completions[0].slot = 1;
	assert_port_lost();
}
END_TEST

/*
 * The third server has noted where the ring ends, but is slow to publish its epoch. Meanwhile the
 * port fills the ring for the first server, and does so again on hearing of the second.
 */
START_TEST(two_quick_restarts_are_not_taken_for_damage)
{
	assert_served(&echo, faulty);
	for (unsigned restart = 0; restart < 2; restart++) {
		xseg_server_close(echo.server);
		echo_open(&echo, ENDPOINT);
		echo_run(&echo);
	}
	rings.lane->epoch = 2;
	for (unsigned i = 0; i < DEPTH; i++)
		ping(faulty, 0, &reply);
	xseg_port_reap(faulty);
	rings.lane->epoch = 3;
	xseg_port_reap(faulty);
	echo_run(&echo);
	ck_assert_uint_eq(xseg_port_reap(faulty), DEPTH);
	ck_assert_int_eq(reply.status, 0);
	ck_assert_uint_eq(echo.served, DEPTH);
}
END_TEST

UNIT_CASE(damage)
{
	add_segment_fixture(tests);
	tcase_add_checked_fixture(tests, set_up, tear_down);
	add_table_test(tests, an_invalid_request_costs_only_itself, invalid);
	add_table_test(tests, a_corrupt_geometry_costs_the_port, geometries);
	tcase_add_test(tests, a_job_is_a_copy);
	tcase_add_test(tests, a_wild_position_costs_the_port);
	tcase_add_test(tests, a_wild_slot_costs_the_port);
	tcase_add_test(tests, more_requests_than_slots_cost_the_port);
	tcase_add_test(tests, a_wild_completion_costs_the_port);
	tcase_add_test(tests, two_quick_restarts_are_not_taken_for_damage);
}
