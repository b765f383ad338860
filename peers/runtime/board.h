/*
 * What the processes of an instance post in the segment for all to read, so that `status` has an
 * answer whoever is dead or stuck. Part of the segment's format: add to the end only.
 */
#ifndef PEERS_RUNTIME_BOARD_H
#define PEERS_RUNTIME_BOARD_H

#include <stdatomic.h>

#include "xseg/segment.h"

enum role {
	ROLE_SUPERVISOR,
	ROLE_STORE,
	ROLE_CACHED,
	ROLE_VOLUME,
	ROLE_NBD,
	ROLE_COUNT
};

static inline const char *role_name(enum role role)
{
	static const char *const names[ROLE_COUNT] = { "supervisor", "store", "cached", "volume",
						       "nbd" };

	return names[role];
}

/* A role's process has an exclusive xseg_hold() on this key. Its pid counts only while it does. */
static inline uint64_t role_key(enum role role)
{
	return (uint64_t)role;
}

struct board_peer {
	_Atomic int32_t pid;
	_Atomic uint32_t supervised; /* started by a supervisor, not by a script */
	_Atomic uint32_t restarts;
};

/* Posted by `cached` once a second, and whenever it is asked for its status. */
struct board_cache {
	_Atomic uint64_t capacity_bytes, used_bytes, index_bytes, dirty_bytes, hits, misses;
};

struct board {
	struct board_peer peers[ROLE_COUNT];
	struct board_cache cache;
	/*
	 * The budget in force, so that it outlasts a restart of `cached`. 0 leaves the
	 * budget to the settings; starting the instance makes it so.
	 */
	_Atomic uint64_t memory;
	/* When `cached` last sent a request to an attached image: nanoseconds of real time. */
	_Atomic uint64_t images_used;
	/* The home store has been opened since the instance started. */
	_Atomic uint32_t home_store_found;
};

_Static_assert(sizeof(struct board) <= XSEG_BOARD_BYTES, "the board fits");

static inline struct board *board_of(const struct xseg *segment)
{
	return xseg_board(segment);
}

#endif
