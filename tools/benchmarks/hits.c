/*
 * 4 KiB read hits through libflowcache, at random over objects that are dealt out to flows.
 *
 *   hits PREFIX FLOWS OBJECTS BUCKETS DEPTH SECONDS
 *
 * Reads everything once, to cache it, and then prints hits per second and, at depth 1, the median
 * and the 99th percentile of their latency in nanoseconds.
 */
#include <flowcache.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

enum {
	BLOCK = 4096,
	DEPTH_MOST = 256,
	SAMPLES_MOST = 1 << 22,
	WAITS_PER_CLOCK = 64
};

struct object {
	struct flowcache_flow *flow;
	char name[24];
};

struct bench {
	struct flowcache *connection;
	struct object *objects;
	unsigned object_count, buckets;
	uint64_t random, completed;
};

struct reader {
	struct bench *bench;
	void *buffer;
};

static void check(int64_t result)
{
	if (result < 0) {
		fprintf(stderr, "hits: %s\n", flowcache_error());
		exit(EXIT_FAILURE);
	}
}

static void *allocate(size_t count, size_t size)
{
	void *const memory = calloc(count, size);

	if (!memory)
		abort();
	return memory;
}

static uint64_t now(void)
{
	struct timespec time;

	if (clock_gettime(CLOCK_MONOTONIC, &time))
		abort();
	return (uint64_t)time.tv_sec * 1000000000 + (uint64_t)time.tv_nsec;
}

static uint32_t below(struct bench *bench, uint32_t bound)
{
	bench->random = bench->random * 6364136223846793005 + 1442695040888963407;
	return (uint32_t)((bench->random >> 32) * bound >> 32);
}

/* A miss would fail, so whatever is counted is a hit. */
static void read_one(struct reader *reader, flowcache_done_fn *done)
{
	static const struct flowcache_options only_hits = { .flags = FLOWCACHE_CACHE_ONLY };
	struct bench *const bench = reader->bench;
	const struct object *const object = &bench->objects[below(bench, bench->object_count)];

	check(flowcache_object_read(object->flow, object->name, reader->buffer, BLOCK,
				    (uint64_t)below(bench, bench->buckets) * BLOCK, &only_hits,
				    done, reader));
}

static void read_next(void *context, int64_t result)
{
	struct reader *const reader = context;

	check(result);
	reader->bench->completed++;
	read_one(reader, read_next);
}

static void populate(struct bench *bench, const char *prefix, unsigned flows, void *buffer)
{
	for (unsigned i = 0; i < bench->object_count; i++) {
		struct object *const object = &bench->objects[i];

		if (snprintf(object->name, sizeof(object->name), "%.8s-%u", prefix, i) < 0)
			abort();
		if (i < flows)
			check(flowcache_flow_open(bench->connection, object->name, NULL,
						  &object->flow));
		object->flow = bench->objects[i % flows].flow;
		for (uint64_t bucket = 0; bucket < bench->buckets; bucket++)
			check(flowcache_object_read(object->flow, object->name, buffer, BLOCK,
						    bucket * BLOCK, NULL, NULL, NULL));
	}
}

static void run_deep(struct bench *bench, struct reader *readers, unsigned depth, uint64_t time)
{
	const uint64_t start = now();

	for (unsigned i = 0; i < depth; i++)
		read_one(&readers[i], read_next);
	while (now() - start < time)
		for (unsigned i = 0; i < WAITS_PER_CLOCK; i++)
			check(flowcache_wait(bench->connection, -1));
	printf("%.0f\n", (double)bench->completed * 1e9 / (double)(now() - start));
}

static int by_value(const void *a, const void *b)
{
	return (*(const uint64_t *)a > *(const uint64_t *)b) -
	       (*(const uint64_t *)a < *(const uint64_t *)b);
}

static void run_singly(struct reader *reader, uint64_t time)
{
	uint64_t *const samples = allocate(SAMPLES_MOST, sizeof(*samples));
	const uint64_t start = now();
	uint64_t last = start;
	size_t count = 0;

	do {
		read_one(reader, NULL);
		samples[count] = now() - last;
		last += samples[count++];
	} while (count < SAMPLES_MOST && last - start < time);
	qsort(samples, count, sizeof(*samples), by_value);
	printf("%.0f %llu %llu\n", (double)count * 1e9 / (double)(last - start),
	       (unsigned long long)samples[count / 2],
	       (unsigned long long)samples[count * 99 / 100]);
	free(samples);
}

static unsigned argument(const char *text, unsigned most)
{
	char *end;
	const unsigned long value = strtoul(text, &end, 10);

	if (*end || !value || value > most) {
		fprintf(stderr, "hits: '%s' is not a number from 1 to %u\n", text, most);
		exit(2);
	}
	return (unsigned)value;
}

int main(int argc, char **argv)
{
	if (argc != 7) {
		fputs("usage: hits PREFIX FLOWS OBJECTS BUCKETS DEPTH SECONDS\n", stderr);
		return 2;
	}
	struct bench bench = { .object_count = argument(argv[3], 1 << 20),
			       .buckets = argument(argv[4], 1 << 20) };
	const unsigned flows = argument(argv[2], bench.object_count),
		       depth = argument(argv[5], DEPTH_MOST);
	const uint64_t time = argument(argv[6], 3600) * UINT64_C(1000000000);
	struct reader readers[DEPTH_MOST] = { 0 };

	check(flowcache_connect(NULL, depth + 1, (size_t)DEPTH_MOST * BLOCK, &bench.connection));
	for (unsigned i = 0; i < depth; i++)
		readers[i] =
			(struct reader){ &bench, flowcache_buffer_alloc(bench.connection, BLOCK) };
	bench.objects = allocate(bench.object_count, sizeof(*bench.objects));
	populate(&bench, argv[1], flows, readers[0].buffer);
	if (depth == 1)
		run_singly(readers, time);
	else
		run_deep(&bench, readers, depth, time);
	flowcache_disconnect(bench.connection);
	free(bench.objects);
	return 0;
}
