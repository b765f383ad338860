/*
 * Counts the blocks of a volume that hold data, with several reads outstanding, and appends the
 * count to the object "census". It changes nothing in the volume.
 *
 *     flowcache-example VOLUME
 */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <flowcache.h>

enum {
	DEPTH = 8,
	BLOCK = 64 * 1024
};

struct census {
	struct flowcache_volume *volume;
	uint64_t next, used;
	unsigned reading;
};

struct reader {
	struct census *census;
	char *buffer;
	size_t length;
};

static void check(int64_t result)
{
	if (result < 0) {
		fprintf(stderr, "flowcache-example: %s\n", flowcache_error());
		exit(EXIT_FAILURE);
	}
}

static flowcache_done_fn count_block;

static void read_next_block(struct reader *reader)
{
	/* One pass over everything should not push others' data out of the cache. */
	static const struct flowcache_options options = { .flags = FLOWCACHE_NO_FILL };
	struct census *const census = reader->census;
	const uint64_t left = flowcache_volume_size(census->volume) - census->next;

	if (!left)
		return;
	reader->length = left < BLOCK ? left : BLOCK;
	check(flowcache_volume_read(census->volume, reader->buffer, reader->length, census->next,
				    &options, count_block, reader));
	census->next += reader->length;
	census->reading++;
}

static void count_block(void *context, int64_t result)
{
	static const char zeros[BLOCK];
	struct reader *const reader = context;

	check(result);
	reader->census->reading--;
	reader->census->used += memcmp(reader->buffer, zeros, reader->length) != 0;
	read_next_block(reader);
}

int main(int argc, char **argv)
{
	struct census census = { 0 };
	struct reader readers[DEPTH];
	struct flowcache *connection;
	struct flowcache_flow *flow;

	if (argc != 2) {
		fputs("usage: flowcache-example VOLUME\n", stderr);
		return 2;
	}
	check(flowcache_connect(NULL, DEPTH, (size_t)DEPTH * BLOCK, &connection));
	/* A request without a callback blocks. */
	check(flowcache_volume_open(connection, argv[1], &census.volume, NULL, NULL));
	for (int i = 0; i < DEPTH; i++) {
		readers[i] =
			(struct reader){ &census, flowcache_buffer_alloc(connection, BLOCK), 0 };
		check(readers[i].buffer ? 0 : -1);
		read_next_block(&readers[i]);
	}
	while (census.reading)
		check(flowcache_wait(connection, -1));

	char *const line = readers[0].buffer;

	check(snprintf(line, BLOCK, "%s: %" PRIu64 " blocks of 64 KiB hold data\n", argv[1],
		       census.used));
	check(flowcache_flow_open(connection, "example", NULL, &flow));
	check(flowcache_object_append(flow, "census", line, strlen(line), NULL, NULL, NULL));
	check(flowcache_flow_flush(flow, NULL, NULL));
	fputs(line, stdout);
	flowcache_disconnect(connection);
	return EXIT_SUCCESS;
}
