#include "peers/client/streams.h"

/* For this many requests after its last, a stream is safe from being displaced by strays. */
enum {
	PROTECTED_FOR = 256
};

static unsigned make_room(struct streams *streams)
{
	for (unsigned tries = 0; tries < STREAMS; tries++) {
		const unsigned i = streams->newcomer = (streams->newcomer + 1) % STREAMS;

		if (!streams->last_use[i] || streams->clock - streams->last_use[i] > PROTECTED_FOR)
			break;
	}
	return streams->newcomer;
}

uint64_t streams_note(struct streams *streams, uint64_t position, uint64_t length)
{
	unsigned i = 0;

	streams->clock++;
	while (i < STREAMS && streams->next[i] != position)
		i++;
	if (i < STREAMS) {
		streams->last_use[i] = streams->run[i] ? streams->clock : 0;
	} else {
		i = make_room(streams);
		streams->run[i] = streams->last_use[i] = 0;
	}
	const uint64_t before = streams->run[i];

	streams->next[i] = position + length;
	streams->run[i] += length;
	return before;
}
