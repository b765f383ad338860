/*
 * Records every state that the pool passes through, instruction by instruction, in the engine as
 * it is released: so in the order that the compiler chose. The pool is made read-only; an
 * instruction that stores to it faults, and is then let through alone, under the trap flag.
 */
#ifndef TESTS_UNIT_CACHED_STEPPER_H
#define TESTS_UNIT_CACHED_STEPPER_H

#include "tests/simulator/world.h"

/* Only there can a process set the trap flag for itself. */
#ifdef __x86_64__
#define HAVE_STEPPER
#endif

/* What a kill would have left, beside the pool. */
struct remains {
	uint64_t memo;
	bool answered;
};

/* Also follows the request, which may be NULL. */
void stepper_start(struct world *world, const struct client_request *request);
void stepper_stop(void);
/* Puts the next state in the world's memory, once its engine is killed. False after the last. */
bool stepper_replay(struct remains *remains);

#endif
