/*
 * Making a file system discards a whole volume, nearly all of whose objects are absent. A trip to a
 * thread for each would cost far more than looking for it, so the sieve takes such requests in
 * batches, finishes those that have nothing to do, and passes the rest on. For the loop's thread.
 */
#ifndef PEERS_STORE_DIRECTORY_SIEVE_H
#define PEERS_STORE_DIRECTORY_SIEVE_H

#include "peers/store/directory/directory.h"

struct sieve {
	const struct directory *directory;
	struct store *store;
	int (*perform)(void *state, struct store_job *job); /* for store_offload() */
	struct cds_list_head gathered, batch;
	struct thread_work work;
	bool busy; /* a thread has `batch` */
};

void sieve_init(struct sieve *sieve, const struct directory *directory, struct store *store,
		int (*perform)(void *state, struct store_job *job));
/* Returns false for a job that has an effect on an absent object, or is no change. */
bool sieve_add(struct sieve *sieve, struct store_job *job);
void sieve_end_batch(struct sieve *sieve);

#endif
