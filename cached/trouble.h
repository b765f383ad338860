/* Finds the flows whose requests or write-back are not getting on, for all to read at outposts. */
#ifndef CACHED_TROUBLE_H
#define CACHED_TROUBLE_H

#include "xtypes/base.h"

struct shard;

/* Not getting on for this long is being stuck. */
#define STUCK_AFTER SECOND

/* The latest failures of a shard's stores. Zero it first. */
struct failures {
	struct failure {
		uint64_t store, time;
		int status;
	} latest[16];
};

/* What a shard last found of one flow. The members are not read as one. */
struct trouble {
	_Atomic uint64_t since; /* 0 if it is not stuck */
	_Atomic uint64_t store;
	_Atomic int status; /* 0 if the store does not answer */
};

void trouble_note_failure(struct shard *shard, uint64_t store, int status);

/* About once a second. */
void trouble_survey(struct shard *shard);

#endif
