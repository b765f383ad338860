/*
 * Kills inside the engine's calls.
 *
 *   armed   a kill waits for some moments of one kind, so that the rare kinds get their share
 *   fallen  the pool and the slots' memos are put aside as they stand. The engine runs on to the
 *           end of its call, but its replies and store requests go nowhere.
 *   after   the call, the engine is destroyed, the memory is put back, and another starts on it
 */
#ifndef TESTS_SIMULATOR_KILLS_H
#define TESTS_SIMULATOR_KILLS_H

#include "tests/simulator/memory.h"

enum moment {
	MOMENT_TAG,
	MOMENT_CLEANING,
	MOMENT_HANDOVER, /* a bucket gets another payer */
	MOMENT_MOVE,
	MOMENT_RECORD,
	MOMENT_INTENT,
	MOMENT_MEMO,
	MOMENT_BUCKET_COPY,
	MOMENT_JOURNAL_COPY,
	MOMENT_RESIZE,
	MOMENT_START, /* any of them, while the pool is formatted or recovered */
	MOMENT_COUNT
};

struct kills {
	unsigned fuses[MOMENT_COUNT]; /* the moments of each kind until a kill, or 0 */
	unsigned counts[MOMENT_COUNT];
	bool fallen;
	bool take_clients; /* a kill may be of every process: changes fail, and are not repeated */
	struct image image;
};

/* The probes have no argument to name a world by. They serve this one, which may be NULL. */
void kills_watch(struct world *world);
void kills_arm(struct world *world, enum moment moment);
void kills_disarm(struct world *world);
/* The engine is at such a moment. */
void kills_pass(struct world *world, enum moment moment);

/* Between two calls: kills the engine, and starts another with any number of shards. */
void kill_and_recover(struct world *world);
/* After each call: if a kill fell in it, starts another engine and returns true. */
bool kills_recover(struct world *world);

#endif
