/* A thread that runs an event loop of its own, and may use the cache engine. */
#ifndef PEERS_CACHED_RUNNER_H
#define PEERS_CACHED_RUNNER_H

#include <pthread.h>

#include "peers/runtime/loop.h"

/* Zero it, make `loop` and set that up, then start it. */
struct runner {
	struct loop *loop;
	struct loop_task halt;
	pthread_t thread;
	bool running;
};

int runner_start(struct runner *runner, struct error *error);
/* Returns once the thread has ended. The loop is the caller's again. Harmless if it never ran. */
void runner_halt(struct runner *runner);

#endif
