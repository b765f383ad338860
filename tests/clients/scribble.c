/*
 * Reads, writes and zeroes a new volume at random, with many requests outstanding, and checks each
 * read against a model. Each request comes from the callback of the last in its part of the volume.
 * It stops after COUNT requests or, if that is 0, when its input ends, and prints the model.
 *
 *     scribble VOLUME wait|poll COUNT SEED
 */
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "tests/clients/checks.h"

#define LONGEST (600 * KIB)

enum {
	LANES = 8
};

struct run {
	struct flowcache_volume *volume;
	char *model;
	uint64_t random, left;
	unsigned outstanding;
};

struct lane {
	struct run *run;
	char *buffer, *data;
	uint64_t start, size, offset, length;
	bool reading;
};

static uint64_t below(struct run *run, uint64_t limit)
{
	run->random = run->random * 6364136223846793005U + 1442695040888963407U;
	return (run->random >> 24) % limit;
}

static flowcache_done_fn completed;

static void choose_range(struct lane *lane)
{
	static const uint64_t longest[] = { 100, 4 * KIB, 8 * KIB, 20 * KIB, 40 * KIB, LONGEST };
	struct run *const run = lane->run;

	lane->length = below(run, longest[below(run, sizeof(longest) / sizeof(*longest))]);
	lane->offset = lane->start + below(run, lane->size - lane->length + 1);
	lane->data = lane->buffer + below(run, 4 * KIB);
}

static int64_t change(struct lane *lane, struct flowcache_options options)
{
	struct run *const run = lane->run;
	char *const model = run->model + lane->offset;
	const uint64_t kind = below(run, 12), salt = below(run, UINT32_MAX);

	if (kind > 1) {
		for (uint64_t i = 0; i < lane->length; i++)
			model[i] = lane->data[i] = (char)((salt + i) * 2654435761U >> 20);
		return flowcache_volume_write(run->volume, lane->data, lane->length, lane->offset,
					      &options, completed, lane);
	}
	memset(model, 0, lane->length);
	options.flags &= FLOWCACHE_FUA;
	return (kind ? flowcache_volume_zero : flowcache_volume_discard)(
		run->volume, lane->length, lane->offset, &options, completed, lane);
}

static void submit(struct lane *lane)
{
	struct run *const run = lane->run;
	struct flowcache_options options = { .flags = below(run, 8) ? 0 : FLOWCACHE_NO_FILL };

	if (!run->left)
		return;
	run->left--;
	run->outstanding++;
	choose_range(lane);
	lane->reading = below(run, 2);
	if (lane->reading) {
		expect(flowcache_volume_read(run->volume, lane->data, lane->length, lane->offset,
					     &options, completed, lane),
		       0);
	} else if (!below(run, 100)) {
		expect(flowcache_volume_flush(run->volume, completed, lane), 0);
	} else {
		options.flags |= below(run, 50) ? 0 : FLOWCACHE_FUA;
		expect(change(lane, options), 0);
	}
}

static void completed(void *context, int64_t result)
{
	struct lane *const lane = context;

	expect(result, 0);
	if (lane->reading)
		expect(memcmp(lane->data, lane->run->model + lane->offset, lane->length), 0);
	lane->run->outstanding--;
	submit(lane);
}

int main(int argc, char **argv)
{
	struct flowcache *connection;
	struct lane lanes[LANES];

	require(argc == 5);
	const bool polling = !strcmp(argv[2], "poll");
	const uint64_t count = number(argv[3]);
	struct run run = { .random = number(argv[4]), .left = count ? count : UINT64_MAX };

	expect(flowcache_connect(NULL, LANES, LANES * (LONGEST + 4 * KIB), &connection), 0);
	expect(flowcache_volume_open(connection, argv[1], &run.volume, NULL, NULL), 0);
	const uint64_t size = flowcache_volume_size(run.volume);

	run.model = calloc(1, size);
	require(run.model && size / LANES >= LONGEST);
	for (unsigned i = 0; i < LANES; i++) {
		lanes[i] =
			(struct lane){ &run, flowcache_buffer_alloc(connection, LONGEST + 4 * KIB),
				       .start = i * (size / LANES), .size = size / LANES };
		require(lanes[i].buffer);
		submit(&lanes[i]);
	}
	while (run.outstanding) {
		if (polling)
			require(readable(flowcache_fd(connection), LOST_MS) &&
				flowcache_process(connection) >= 0);
		else
			require(flowcache_wait(connection, LOST_MS) > 0);
		if (!count && readable(STDIN_FILENO, 0))
			run.left = 0;
	}
	expect(fwrite(run.model, 1, size, stdout), size);
	free(run.model);
	flowcache_disconnect(connection);
	return EXIT_SUCCESS;
}
