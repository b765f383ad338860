/* What the test clients share. They see the library as its users do, through its header alone. */
#ifndef TESTS_CLIENTS_CHECKS_H
#define TESTS_CLIENTS_CHECKS_H

#include <inttypes.h>
#include <poll.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#include <flowcache.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)

#define require(condition) expect(!!(condition), 1)
#define expect(call, wanted)                                                                       \
	expect_at(__FILE__, __LINE__, #call, (int64_t)(call), (int64_t)(wanted))

static inline void expect_at(const char *file, int line, const char *call, int64_t got,
			     int64_t wanted)
{
	if (got == wanted)
		return;
	fprintf(stderr, "%s:%d: %s is %" PRId64 ", not %" PRId64 " (last error: %s)\n", file, line,
		call, got, wanted, flowcache_error());
	abort();
}

static inline uint64_t number(const char *text)
{
	char *end;

	require(text);
	const uint64_t value = strtoull(text, &end, 10);

	require(end != text && !*end);
	return value;
}

static inline bool readable(int fd, int timeout_ms)
{
	struct pollfd watch = { .fd = fd, .events = POLLIN };
	const int ready = poll(&watch, 1, timeout_ms);

	require(ready >= 0);
	return ready;
}

/* A wake-up that takes this long has been lost. */
#define LOST_MS 30000

#endif
