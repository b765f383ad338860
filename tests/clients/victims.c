/*
 * Starts clients one after another, each of which kills itself with requests outstanding.
 *
 *     victims VOLUME COUNT
 */
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#include "tests/clients/checks.h"

static void ignore(void *context, int64_t result)
{
	(void)context, (void)result;
}

static void live_briefly(const char *name, uint64_t turn)
{
	struct flowcache_volume *volume, *second;
	struct flowcache *connection;

	expect(flowcache_connect(NULL, 0, 0, &connection), 0);
	expect(flowcache_volume_open(connection, name, &volume, NULL, NULL), 0);
	char *const buffer = flowcache_buffer_alloc(connection, FLOWCACHE_BUFFER_DEFAULT);

	require(buffer);
	for (uint64_t i = 0; i < turn % 8; i++) {
		const uint64_t offset = (turn * 8 + i) * 64 * KIB % flowcache_volume_size(volume);

		expect(flowcache_volume_read(volume, buffer, 32 * KIB, offset, NULL, ignore, NULL),
		       0);
		expect(flowcache_volume_write(volume, buffer + 32 * KIB, 4 * KIB, offset + 40 * KIB,
					      NULL, ignore, NULL),
		       0);
	}
	if (turn % 3 == 0)
		expect(flowcache_volume_open(connection, name, &second, ignore, NULL), 0);
	if (turn % 50 == 0)
		expect(flowcache_volume_flush(volume, ignore, NULL), 0);
	kill(getpid(), SIGKILL);
}

int main(int argc, char **argv)
{
	require(argc == 3);
	for (uint64_t turn = 0; turn < number(argv[2]); turn++) {
		const pid_t child = fork();
		int status;

		require(child >= 0);
		if (!child) {
			live_briefly(argv[1], turn);
			abort();
		}
		expect(waitpid(child, &status, 0), child);
		require(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
	}
	return EXIT_SUCCESS;
}
