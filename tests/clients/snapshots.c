/* Snapshots of the empty volume "v", with callbacks and without, and among other requests. */
#include <errno.h>
#include <string.h>

#include "tests/clients/checks.h"

#define PAGE (4 * KIB)

enum {
	/* More than the library has buffers for at once. */
	TOGETHER = 12
};

struct outcome {
	unsigned calls;
	int64_t result;
	char text[256];
};

static void note(void *context, int64_t result)
{
	struct outcome *const outcome = context;

	outcome->calls++;
	outcome->result = result;
	snprintf(outcome->text, sizeof(outcome->text), "%s", result ? flowcache_error() : "");
}

static void drain(struct flowcache *connection)
{
	while (flowcache_wait(connection, LOST_MS))
		continue;
}

static void put(struct flowcache_volume *volume, char *page, int byte)
{
	expect(flowcache_volume_write(volume, memset(page, byte, PAGE), PAGE, 0, NULL, NULL, NULL),
	       0);
}

static void expect_snapshot(struct flowcache *connection, const char *name, char *page, int byte)
{
	struct flowcache_volume *snapshot;

	expect(flowcache_volume_open(connection, name, &snapshot, NULL, NULL), 0);
	require(flowcache_volume_read_only(snapshot));
	expect(flowcache_volume_read(snapshot, memset(page, 0, PAGE), PAGE, 0, NULL, NULL, NULL),
	       0);
	for (size_t i = 0; i < PAGE; i++)
		expect(page[i], byte);
	expect(flowcache_volume_close(snapshot), 0);
}

static void check_refusals(struct flowcache *connection, struct flowcache_volume *volume)
{
	char overlong[300] = "";
	const char *const invalid[] = { NULL, "", "a\"b", "a\\", "a:b", "../a", overlong };
	struct outcome outcome = { 0 };

	memset(overlong, 'x', sizeof(overlong) - 1);
	for (size_t i = 0; i < sizeof(invalid) / sizeof(*invalid); i++) {
		expect(flowcache_volume_snapshot(volume, invalid[i], note, &outcome), -EINVAL);
		require(strstr(flowcache_error(), "not a valid volume name"));
	}
	expect(flowcache_volume_snapshot(volume, "first", NULL, NULL), -EEXIST);
	require(strstr(flowcache_error(), "'first'"));
	expect(flowcache_volume_snapshot(volume, "v", note, &outcome), 0);
	drain(connection);
	expect(outcome.calls, 1);
	expect(outcome.result, -EEXIST);
	require(strstr(outcome.text, "'v'"));
}

static void check_many_together(struct flowcache *connection, struct flowcache_volume *volume,
				char *page)
{
	struct outcome snapshots[TOGETHER] = { 0 }, writes[TOGETHER] = { 0 };
	char name[16];

	put(volume, page, 2);
	for (unsigned i = 0; i < TOGETHER; i++) {
		snprintf(name, sizeof(name), "v@%u", i);
		expect(flowcache_volume_snapshot(volume, name, note, &snapshots[i]), 0);
		expect(flowcache_volume_write(volume, page, PAGE, (i + 1) * PAGE, NULL, note,
					      &writes[i]),
		       0);
	}
	expect(flowcache_volume_close(volume), -EBUSY);
	drain(connection);
	put(volume, page, 3);
	for (unsigned i = 0; i < TOGETHER; i++) {
		expect(snapshots[i].result, 0);
		expect(writes[i].result, 0);
		require(snapshots[i].calls == 1 && writes[i].calls == 1);
		snprintf(name, sizeof(name), "v@%u", i);
		expect_snapshot(connection, name, page, 2);
	}
}

int main(void)
{
	struct flowcache *connection;
	struct flowcache_volume *volume;

	expect(flowcache_connect(NULL, 0, 0, &connection), 0);
	expect(flowcache_volume_open(connection, "v:class", &volume, NULL, NULL), 0);
	char *const page = flowcache_buffer_alloc(connection, PAGE);

	require(page);
	put(volume, page, 1);
	expect(flowcache_volume_snapshot(volume, "first", NULL, NULL), 0);
	check_refusals(connection, volume);
	check_many_together(connection, volume, page);
	expect_snapshot(connection, "first", page, 1);
	flowcache_disconnect(connection);
	return EXIT_SUCCESS;
}
