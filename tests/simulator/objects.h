/* The seeded run on plain objects, and its model: the bytes that each object should hold. */
#ifndef TESTS_SIMULATOR_OBJECTS_H
#define TESTS_SIMULATOR_OBJECTS_H

#include "tests/simulator/chaos.h"

enum {
	OUTSTANDING = 12
};

struct expectation {
	char bytes[OBJECT_BYTES];
	char unknown[OBJECT_BYTES];	/* a change to it failed */
	uint16_t changed[OBJECT_BYTES]; /* the step at which its last change was answered */
	char writer[OBJECT_BYTES];	/* that change's resource */
	uint8_t writers[OBJECT_BYTES / SECTOR_BYTES]; /* at least those in each sector, as bits */
	uint64_t size;
	bool size_unknown;
};

struct operation {
	struct client_request *request;
	uint16_t step;
	uint64_t first, end; /* the bytes that it reads or changes */
	bool changes;
	bool repeated; /* after a kill */
};

struct run {
	struct chaos chaos; /* write=only occurs in the resource c, where a drop would lose data */
	struct world *world;
	uint16_t step;
	unsigned busy_objects; /* three requests in four go to this many, where they meet */
	struct expectation model[WORLD_OBJECTS];
	struct operation operations[OUTSTANDING];
};

/* In model.c. */

/* The object that a copy reads, else WORLD_OBJECTS. */
unsigned source_of(const struct client_request *request);
/* Requests whose order would matter are never out together, so the model needs no guesses. */
bool collides(const struct run *run, unsigned object, uint64_t first, uint64_t end, bool changes);
/* A kill between the reservation of a place and its note in the memo leaves that place empty. */
uint64_t append_place(const struct run *run, const struct client_request *append);
/* In any byte that the model knows. */
bool sector_differs(const struct expectation *model, uint64_t sector, const char *bytes);
void require_equal(const struct expectation *model, uint64_t first, uint64_t end,
		   const char *bytes);
/* Checks the answer, and takes in the change. */
void model_answer(struct run *run, const struct operation *operation);

/* In inspect.c. */

/* Every sector is right in the pool, and in the store too unless the pool has it dirty. */
void inspect_all(const struct run *run);
/* What the pool has of the request's buckets is right. */
void inspect_range(const struct run *run, const struct client_request *request);
/* For world->inspect; the context is the run. */
void inspect_recovery(void *context);

#endif
