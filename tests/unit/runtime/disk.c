/* How a front end cuts a client's request into pieces, as the workers receive them. */
#include "peers/client/disk.h"

#include <sys/mman.h>

#include "peers/runtime/files.h"
#include "tests/unit/runtime/scratch.h"
#include "xseg/server.h"
#include "xtypes/xhash.h"

enum {
	WORKERS = 3,
	SEEN_MOST = 64
};

#define OBJECT MIB
/* The last object is a short one. */
#define SIZE (17 * OBJECT + 5000)

static struct xseg *rings;
static struct xseg_server *workers[WORKERS];
static struct client front;
static struct disk volume;
static struct xseg_request seen[SEEN_MOST];
static unsigned seen_count, replies;

static void serve(void *context, struct xseg_job *job)
{
	struct xseg_server **const worker = context;

	require(seen_count < SEEN_MOST && job->request.major == xseg_flow_id("vm1"));
	require(!job->request.name_length ||
		worker - workers == xseg_shard(&job->request, WORKERS));
	seen[seen_count++] = job->request;
	xseg_server_reply(*worker, job, 0, 0);
}

static void set_up(void)
{
	static const struct xseg_handler handler = { .job_size = sizeof(struct xseg_job),
						     .serve = serve };
	struct error error;
	char name[48];

	enter_scratch();
	format_into(name, sizeof(name), "/flowcache-unit-%zx", (size_t)random_id());
	assert_ok(xseg_create(name, ".", WORKERS, &rings, &error), &error);
	ck_assert(!shm_unlink(name));
	for (unsigned i = 0; i < WORKERS; i++)
		assert_ok(xseg_server_open(rings, XSEG_FIRST_WORKER + i, &handler, &workers[i],
					   &workers[i], &error),
			  &error);
	assert_ok(client_open(&front, rings, 16, XSEG_WINDOW, &error), &error);
	volume = (struct disk){ .layout = { SIZE, XSEG_HOME_STORE, 0xabc, OBJECT, 0, 0 } };
	ck_assert(!route_open(&volume.route, rings, &volume.layout));
	assert_ok(flow_tag_parse(&volume.tag, "vm1", &error), &error);
}

static void tear_down(void)
{
	client_close(&front);
	route_close(&volume.route);
	for (unsigned i = 0; i < WORKERS; i++)
		xseg_server_close(workers[i]);
	xseg_close(rings);
}

static void count_reply(void *context, int status, uint64_t value)
{
	(void)context, (void)value;
	require(!status);
	replies++;
}

static void deliver(void)
{
	xseg_port_publish(front.port);
	for (unsigned i = 0; i < WORKERS; i++)
		xseg_server_poll(workers[i]);
	xseg_port_reap(front.port);
}

static void send_all(enum xseg_op op, uint16_t flags, uint64_t offset, uint64_t length)
{
	struct disk_io io;

	seen_count = replies = 0;
	require(!disk_io_start(&volume, &io, op, flags, offset, length));
	while (io.remaining) {
		disk_send_piece(&volume, &front, &io, front.buffers.base,
				disk_piece_length(&volume, &io), count_reply, NULL);
		deliver();
	}
}

static const enum xseg_op ops[] = { XSEG_READ, XSEG_WRITE, XSEG_PREFETCH, XSEG_ZERO, XSEG_DISCARD };

START_TEST(pieces_cover_the_request_exactly)
{
	const uint64_t unit =
		ops[_i] == XSEG_ZERO || ops[_i] == XSEG_DISCARD ? OBJECT : XSEG_WINDOW;
	uint64_t seed = 1;
	char name[32];

	for (unsigned round = 0; round < 500; round++) {
		uint64_t at = xrandom(&seed) % SIZE;
		const uint64_t end = min_u64(at + xrandom(&seed) % (3 * OBJECT), SIZE);

		send_all(ops[_i], XSEG_FUA, at, end - at);
		for (unsigned i = 0; i < seen_count; at += seen[i++].length) {
			format_into(name, sizeof(name), "0000000000000abc/%x",
				    (unsigned)(at / OBJECT));
			require(!strcmp(seen[i].name, name) && seen[i].offset == at % OBJECT);
			require(seen[i].length == min_u64(end - at, unit - at % unit));
			require((seen[i].flags & ~XSEG_WHOLE) ==
				(XSEG_FUA | (i ? XSEG_CONTINUED : 0)));
		}
		require(at == end && replies == seen_count);
	}
}
END_TEST

START_TEST(only_a_whole_native_object_is_emptied)
{
	send_all(XSEG_DISCARD, 0, 15 * OBJECT + 1, SIZE - 15 * OBJECT - 1);
	ck_assert_uint_eq(seen_count, 3);
	/* The last is cut short by the size, which may have grown since. */
	ck_assert(!((seen[0].flags | seen[2].flags) & XSEG_WHOLE) && (seen[1].flags & XSEG_WHOLE));
	send_all(XSEG_ZERO, 0, 0, OBJECT - 1);
	ck_assert(!(seen[0].flags & XSEG_WHOLE));
	send_all(XSEG_ZERO, XSEG_NO_HOLE, 0, OBJECT);
	ck_assert(!(seen[0].flags & XSEG_WHOLE));
	volume.route.layout.store = volume.layout.store = 5;
	send_all(XSEG_ZERO, 0, 16 * OBJECT, OBJECT);
	ck_assert(!(seen[0].flags & XSEG_WHOLE));
	ck_assert_str_eq(seen[0].name, "10");
}
END_TEST

START_TEST(refuses_what_is_outside_or_read_only)
{
	struct disk_io io;

	ck_assert_int_eq(disk_io_start(&volume, &io, XSEG_READ, 0, SIZE, 1), -EINVAL);
	ck_assert_int_eq(disk_io_start(&volume, &io, XSEG_WRITE, 0, 2, UINT64_MAX), -EINVAL);
	ck_assert_int_eq(disk_io_start(&volume, &io, XSEG_ZERO, 0, UINT64_MAX, 2), -EINVAL);
	volume.layout.flags = LAYOUT_READ_ONLY;
	ck_assert_int_eq(disk_io_start(&volume, &io, XSEG_DISCARD, 0, 0, 1), -EROFS);
	ck_assert_int_eq(disk_io_start(&volume, &io, XSEG_READ, 0, SIZE, 0), 0);
}
END_TEST

START_TEST(a_stream_leads_into_each_next_object_once)
{
	unsigned lead_ins = 0;

	for (uint64_t at = 0; at < SIZE; at += 32 * KIB) {
		send_all(XSEG_READ, 0, at, min_u64(32 * KIB, SIZE - at));
		for (unsigned i = 0; i < seen_count; i++) {
			require(seen[i].run_kib == at / KIB);
			lead_ins += (seen[i].flags & XSEG_SPECULATIVE) != 0;
		}
	}
	ck_assert_uint_eq(lead_ins, SIZE / OBJECT);
}
END_TEST

START_TEST(a_flush_reaches_every_worker)
{
	seen_count = replies = 0;
	disk_send_flush(&volume, &front, count_reply, NULL);
	deliver();
	ck_assert_uint_eq(seen_count, WORKERS);
	ck_assert_uint_eq(replies, 1);
}
END_TEST

UNIT_CASE(disk)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
	add_table_test(tests, pieces_cover_the_request_exactly, ops);
	tcase_add_test(tests, only_a_whole_native_object_is_emptied);
	tcase_add_test(tests, refuses_what_is_outside_or_read_only);
	tcase_add_test(tests, a_stream_leads_into_each_next_object_once);
	tcase_add_test(tests, a_flush_reaches_every_worker);
}
