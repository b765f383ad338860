/*
 * The fake stores: the home store, and one that stands for every image. They follow
 * peers/store/store.h, and hold the engine to its side of that. A request takes effect at one
 * moment and is answered at a later one, each when the test says so.
 */
#ifndef TESTS_SIMULATOR_STORE_H
#define TESTS_SIMULATOR_STORE_H

#include <urcu/list.h>

#include "xseg/request.h"

/* No object is longer. */
#define OBJECT_BYTES (2 * XSEG_WINDOW + 32 * KIB)

struct world;

/* Zeros from `size` on. */
struct copy {
	uint64_t size;
	bool exists;
	char bytes[OBJECT_BYTES];
};

/* What a store has under one name. It may be freed once it is durably absent. */
struct stored {
	struct cds_list_head link;
	uint64_t store;
	char name[XSEG_NAME_MAX + 1];
	bool unsynced;
	bool rebound; /* the name has since gone to another file, of which `start` is durable */
	uint64_t answered;   /* the tick of the first answer to an unsynced change, or NEVER */
	uint64_t first, end; /* `current` and `durable` have the same bytes outside these */
	struct copy current, durable, start;
};

struct fake_store {
	uint64_t incarnation;
	int read_error, write_error, sync_error; /* given to every such request while set */
	bool stalled;				 /* all its requests hang */
	/* Any part of a failed change may take effect, and any part of an unsynced one survive. */
	bool erratic;
	unsigned reads, writes, copies, syncs;
	uint64_t bytes_read, bytes_written;
};

struct pending {
	struct xseg_request request;
	char *data;
	void *transfer;
	uint64_t arrived; /* a tick */
	bool performed, hung;
	int status;
	uint64_t value;
};

/* Of the request's store and name. The first returns NULL where the second makes an absent one. */
struct stored *store_find(const struct world *world, const struct xseg_request *object);
struct stored *store_get(struct world *world, const struct xseg_request *object);
/* Durably, from outside. */
void store_load(struct world *world, const struct xseg_request *object, const char *bytes,
		uint64_t size);
/* As the volume peer would, past the engine. */
void store_delete(struct stored *stored);
int store_sync(struct world *world, unsigned store);

/* Each takes an index into world->pending. */
bool store_hangs(const struct world *world, unsigned index);
void store_perform(struct world *world, unsigned index);
void store_answer(struct world *world, unsigned index);
/*
 * The engine has died. An erratic store still makes any of the changes that it has been sent, in
 * any order and in any part, but all before its successor asks for anything. Another makes none.
 */
void store_fence(struct world *world);

/* It forgets what was not synced. An erratic one may keep that, and still unsynced. */
void store_restart(struct world *world, unsigned store);
void stores_destroy(struct world *world);

#endif
