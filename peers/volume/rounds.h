/* When the peer's own work runs: the tender's and the stock's rounds. For the loop's thread. */
#ifndef PEERS_VOLUME_ROUNDS_H
#define PEERS_VOLUME_ROUNDS_H

#include "peers/runtime/threads.h"
#include "peers/volume/command.h"

struct rounds {
	struct loop *loop;
	struct thread_pool *pool;
	void (*ended)(struct rounds *rounds); /* a round, after rounds_stop() */
	struct tender *tender;
	struct stock *stock;
	struct command command;
	struct loop_timer timer;
	struct thread_work work;
	bool running, stopping, last;
};

/* Set the first three members, and zero the rest. */
void rounds_init(struct rounds *rounds);
/* Not while one is running. */
void rounds_destroy(struct rounds *rounds);

/* Both run with the `command`, which the caller has set up. The last is cut short if it is long. */
void rounds_start(struct rounds *rounds);
void rounds_run_last(struct rounds *rounds);

/* Starts no more but the last. */
void rounds_stop(struct rounds *rounds);

#endif
