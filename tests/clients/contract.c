/* Holds the library to the promises in its header. It needs a volume "v" of 64 MiB. */
#include <errno.h>
#include <string.h>

#include "tests/clients/checks.h"

#define BUFFER_BYTES (12 * MIB)

enum {
	DEPTH = 4
};

struct fixture {
	struct flowcache *connection;
	struct flowcache_volume *volume;
	struct flowcache_flow *flow;
	char *buffer; /* all that there is */
	unsigned calls;
	int64_t result;
};

static void note(void *context, int64_t result)
{
	struct fixture *const f = context;

	f->calls++;
	f->result = result;
}

static void succeed(void *context, int64_t result)
{
	expect(result, 0);
	note(context, result);
}

static void await(struct fixture *f, unsigned calls)
{
	while (f->calls < calls)
		require(flowcache_wait(f->connection, LOST_MS) > 0);
	expect(f->calls, calls);
	f->calls = 0;
}

static void bad_connections_are_refused(struct fixture *f)
{
	struct flowcache *other = f->connection;

	expect(flowcache_connect("", 0, 0, &other), -EINVAL);
	expect(flowcache_connect(NULL, FLOWCACHE_DEPTH_MAX + 1, 0, &other), -EINVAL);
	expect(flowcache_connect(NULL, 0, FLOWCACHE_BUFFER_MAX + 1, &other), -EINVAL);
	require(other == f->connection);
	expect(flowcache_connect(NULL, FLOWCACHE_DEPTH_MAX, 0, &other), 0);
	require(flowcache_buffer_alloc(other, FLOWCACHE_BUFFER_DEFAULT));
	flowcache_disconnect(other);
	flowcache_disconnect(NULL);
}

static void buffers_are_checked(struct fixture *f)
{
	char stack[16];

	require(!flowcache_buffer_alloc(f->connection, 1));
	require(!flowcache_buffer_alloc(f->connection, SIZE_MAX));
	require(strstr(flowcache_error(), "no room"));
	expect(flowcache_volume_read(f->volume, stack, 1, 0, NULL, note, f), -EFAULT);
	expect(flowcache_volume_read(f->volume, f->buffer - 1, 2, 0, NULL, note, f), -EFAULT);
	expect(flowcache_object_write(f->flow, "a", f->buffer + 1, BUFFER_BYTES, 0, NULL, note, f),
	       -EFAULT);
	expect(flowcache_buffer_free(f->connection, f->buffer + 4 * KIB), -EINVAL);
	expect(flowcache_buffer_free(f->connection, stack), -EINVAL);
	expect(flowcache_buffer_free(f->connection, NULL), 0);
	expect(flowcache_buffer_free(f->connection, f->buffer), 0);
	expect(flowcache_buffer_free(f->connection, f->buffer), -EINVAL);
	require(flowcache_buffer_alloc(f->connection, BUFFER_BYTES) == f->buffer);
}

static void bad_requests_have_no_callback(struct fixture *f)
{
	const struct flowcache_options fua = { FLOWCACHE_FUA, 0 }, unknown = { 1U << 31, 0 };
	const struct flowcache_options expiry = { 0, 1 };
	char name[FLOWCACHE_NAME_MAX + 2] = "";
	struct flowcache_volume *volume;
	struct flowcache_flow *flow;

	expect(flowcache_volume_read(f->volume, f->buffer, 2, 64 * MIB - 1, NULL, note, f),
	       -EINVAL);
	require(strstr(flowcache_error(), "not within"));
	expect(flowcache_volume_zero(f->volume, UINT64_MAX, 1, NULL, note, f), -EINVAL);
	expect(flowcache_volume_read(f->volume, f->buffer, 1, 0, &fua, note, f), -EINVAL);
	expect(flowcache_volume_write(f->volume, f->buffer, 1, 0, &unknown, note, f), -EINVAL);
	expect(flowcache_object_delete(f->flow, "a", &expiry, note, f), -EINVAL);
	expect(flowcache_object_write(f->flow, "a", f->buffer, 1, FLOWCACHE_OBJECT_MAX, NULL, note,
				      f),
	       -EINVAL);
	expect(flowcache_object_append(f->flow, "a", f->buffer, FLOWCACHE_APPEND_MAX + 1, NULL,
				       note, f),
	       -EINVAL);
	expect(flowcache_object_info(f->flow, "", note, f), -EINVAL);
	memset(name, 'n', FLOWCACHE_NAME_MAX + 1);
	expect(flowcache_object_copy(f->flow, name, "a", NULL, note, f), -ENAMETOOLONG);
	expect(flowcache_object_rename(f->flow, "a", name, NULL, note, f), -ENAMETOOLONG);
	expect(flowcache_volume_open(f->connection, "../v", &volume, note, f), -EINVAL);
	expect(flowcache_volume_open(f->connection, "v:maps", &volume, note, f), -EINVAL);
	expect(flowcache_flow_open(f->connection, "a b", NULL, &flow), -EINVAL);
	expect(flowcache_flow_open(f->connection, "v", "maps", &flow), -EINVAL);
	expect(flowcache_wait(f->connection, -1), 0);
}

static void depth_is_bounded(struct fixture *f)
{
	for (unsigned i = 0; i < DEPTH; i++)
		expect(flowcache_volume_read(f->volume, f->buffer + i, i % 2, 0, NULL, succeed, f),
		       0);
	expect(flowcache_volume_flush(f->volume, note, f), -EAGAIN);
	expect(flowcache_volume_close(f->volume), -EBUSY);
	expect(f->calls, 0);
	/* A request that blocks waits for its turn instead. */
	expect(flowcache_object_info(f->flow, "absent", NULL, NULL), -ENOENT);
	require(strstr(flowcache_error(), "no such object"));
	await(f, DEPTH);
}

static void requests_can_be_longer_than_the_ring(struct fixture *f)
{
	for (size_t i = 0; i < BUFFER_BYTES; i += 1000)
		f->buffer[i] = (char)(i / 1000 | 1);
	expect(flowcache_volume_write(f->volume, f->buffer, BUFFER_BYTES, 77, NULL, succeed, f), 0);
	expect(flowcache_object_write(f->flow, "long", f->buffer, BUFFER_BYTES, 5, NULL, succeed,
				      f),
	       0);
	await(f, 2);
	for (unsigned object = 0; object < 2; object++) {
		memset(f->buffer, 0, BUFFER_BYTES);
		expect(object ? flowcache_object_read(f->flow, "long", f->buffer, BUFFER_BYTES, 5,
						      NULL, NULL, NULL)
			      : flowcache_volume_read(f->volume, f->buffer, BUFFER_BYTES, 77, NULL,
						      NULL, NULL),
		       0);
		for (size_t i = 0; i < BUFFER_BYTES; i += 1000)
			expect(f->buffer[i], (char)(i / 1000 | 1));
	}
	expect(flowcache_object_delete(f->flow, "long", NULL, NULL, NULL), 0);
	expect(flowcache_volume_discard(f->volume, 64 * MIB, 0, NULL, NULL, NULL), 0);
}

static void misbehave(void *context, int64_t result)
{
	struct fixture *const f = context;

	expect(flowcache_wait(f->connection, 0), -EDEADLK);
	expect(flowcache_process(f->connection), -EDEADLK);
	expect(flowcache_flow_flush(f->flow, NULL, NULL), -EDEADLK);
	expect(flowcache_volume_close(f->volume), 0);
	succeed(context, result);
}

static void callbacks_may_close_but_not_wait(struct fixture *f)
{
	expect(flowcache_volume_flush(f->volume, misbehave, f), 0);
	await(f, 1);
}

static void opens_outnumber_the_reserve(struct fixture *f)
{
	struct flowcache_volume *volumes[100] = { NULL };
	struct fixture deep = { 0 };

	expect(flowcache_connect(NULL, 100, 1, &deep.connection), 0);
	for (unsigned i = 0; i < 100; i++)
		expect(flowcache_volume_open(deep.connection, "v", &volumes[i], succeed, &deep), 0);
	await(&deep, 100);
	for (unsigned i = 0; i < 100; i++)
		expect(flowcache_volume_size(volumes[i]), 64 * MIB);
	flowcache_disconnect(deep.connection);
	expect(flowcache_volume_open(f->connection, "absent", volumes, note, f), 0);
	await(f, 1);
	expect(f->result, -ENOENT);
	require(strstr(flowcache_error(), "no volume 'absent'"));
}

/* The test has made this flow scratch, so its copies take turns at the library's own buffers. */
static void copies_outnumber_the_reserve(struct fixture *f)
{
	static const char *const targets[DEPTH] = { "t0", "t1", "t2", "t3" };
	struct flowcache_flow *flow;

	expect(flowcache_flow_open(f->connection, "scratch", NULL, &flow), 0);
	memset(f->buffer, 's', 300 * KIB);
	expect(flowcache_object_write(flow, "s", f->buffer, 300 * KIB, 0, NULL, NULL, NULL), 0);
	for (unsigned i = 0; i < DEPTH; i++)
		expect(flowcache_object_copy(flow, "s", targets[i], NULL, succeed, f), 0);
	await(f, DEPTH);
	for (unsigned i = 0; i < DEPTH; i++) {
		expect(flowcache_object_read(flow, targets[i], f->buffer + MIB, 300 * KIB, 0, NULL,
					     NULL, NULL),
		       0);
		expect(memcmp(f->buffer, f->buffer + MIB, 300 * KIB), 0);
	}
}

static void process_one(struct fixture *f, int fd)
{
	while (!f->calls)
		require(readable(fd, LOST_MS) && flowcache_process(f->connection) >= 0);
	f->calls = 0;
}

static void descriptor_loses_no_wake_up(struct fixture *f)
{
	/* Outstanding, and perhaps answered, before anyone asked for the descriptor. */
	expect(flowcache_volume_read(f->volume, f->buffer, 1, 0, NULL, succeed, f), 0);
	const int fd = flowcache_fd(f->connection);

	process_one(f, fd);
	for (unsigned round = 0; round < 300; round++) {
		if (round % 3 == 1)
			expect(flowcache_volume_read(f->volume, f->buffer, 1, 0, NULL, NULL, NULL),
			       0);
		expect(flowcache_volume_read(f->volume, f->buffer, round % 2, 0, NULL, succeed, f),
		       0);
		if (round % 3 == 2)
			require(flowcache_wait(f->connection, 0) >= 0);
		process_one(f, fd);
	}
	/* A late ring or two is allowed; a descriptor that stays readable would spin the caller. */
	for (unsigned spurious = 0; readable(fd, 0); spurious++)
		require(spurious < 10 && !flowcache_process(f->connection));
}

static void flow_ids_follow_names(struct fixture *f)
{
	struct flowcache_flow *sibling;

	expect(flowcache_flow_open(f->connection, "app", "logs", &sibling), 0);
	expect(flowcache_flow_major_id(sibling), flowcache_flow_major_id(f->flow));
	require(flowcache_flow_minor_id(sibling) != flowcache_flow_minor_id(f->flow));
	expect(flowcache_flow_close(sibling), 0);
}

static void disconnecting_drops_callbacks(struct fixture *f)
{
	struct flowcache_volume *volume;

	expect(flowcache_volume_read(f->volume, f->buffer, BUFFER_BYTES, 0, NULL, note, f), 0);
	expect(flowcache_volume_open(f->connection, "v", &volume, note, f), 0);
}

int main(void)
{
	static void (*const tests[])(struct fixture *) = {
		bad_connections_are_refused,	      buffers_are_checked,
		bad_requests_have_no_callback,	      depth_is_bounded,
		requests_can_be_longer_than_the_ring, callbacks_may_close_but_not_wait,
		opens_outnumber_the_reserve,	      copies_outnumber_the_reserve,
		descriptor_loses_no_wake_up,	      flow_ids_follow_names,
		disconnecting_drops_callbacks,
	};

	for (size_t i = 0; i < sizeof(tests) / sizeof(*tests); i++) {
		struct fixture f = { 0 };

		expect(flowcache_connect(NULL, DEPTH, BUFFER_BYTES, &f.connection), 0);
		f.buffer = flowcache_buffer_alloc(f.connection, BUFFER_BYTES);
		require(f.buffer);
		expect(flowcache_volume_open(f.connection, "v", &f.volume, NULL, NULL), 0);
		expect(flowcache_flow_open(f.connection, "app", NULL, &f.flow), 0);
		tests[i](&f);
		flowcache_disconnect(f.connection);
		expect(f.calls, 0);
	}
	return EXIT_SUCCESS;
}
