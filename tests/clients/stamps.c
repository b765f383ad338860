/*
 * Writes 1, 2, 3 and so on, one at a time, until its input ends. Number N fills LENGTH bytes at
 * OFFSET + N % SLOTS * STRIDE, so the volume shows at any moment how far it had come.
 *
 *     stamps VOLUME OFFSET SLOTS STRIDE LENGTH
 */
#include <unistd.h>

#include "tests/clients/checks.h"

int main(int argc, char **argv)
{
	struct flowcache *connection;
	struct flowcache_volume *volume;

	require(argc == 6);
	const uint64_t offset = number(argv[2]), slots = number(argv[3]), stride = number(argv[4]);
	const size_t length = number(argv[5]);

	require(slots);
	expect(flowcache_connect(NULL, 1, length, &connection), 0);
	expect(flowcache_volume_open(connection, argv[1], &volume, NULL, NULL), 0);
	uint64_t *const words = flowcache_buffer_alloc(connection, length);

	require(words);
	for (uint64_t stamp = 1; !readable(STDIN_FILENO, 0); stamp++) {
		for (size_t i = 0; i < length / sizeof(*words); i++)
			words[i] = stamp;
		expect(flowcache_volume_write(volume, words, length,
					      offset + stamp % slots * stride, NULL, NULL, NULL),
		       0);
	}
	flowcache_disconnect(connection);
	return EXIT_SUCCESS;
}
