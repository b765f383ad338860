/*
 * Spots sequential streams. It runs in the front end, which sees a whole stream; a worker of
 * `cached` sees only the objects that it owns.
 */
#ifndef PEERS_CLIENT_STREAMS_H
#define PEERS_CLIENT_STREAMS_H

#include "xtypes/base.h"

#define STREAMS 16

/* Zero it first. */
struct streams {
	uint64_t next[STREAMS]; /* the position that would continue each */
	uint64_t run[STREAMS];
	uint64_t last_use[STREAMS];
	uint64_t clock;
	unsigned newcomer;
};

/* Notes a request, and returns how many bytes its stream had run before it. */
uint64_t streams_note(struct streams *streams, uint64_t position, uint64_t length);

#endif
