/*
 * The seeded runs compile the engine's files that change the pool with this in front, so that a
 * kill can fall on either side of each ordered store, and within each copy. See kills.h.
 */
#ifndef TESTS_SIMULATOR_PROBES_H
#define TESTS_SIMULATOR_PROBES_H

#include <string.h>

#include "cached/pool_format.h"

void probe_commit(_Atomic uint64_t *word, uint64_t value);
void *probe_copy(void *to, const void *from, size_t length);
void *probe_fill(void *to, int byte, size_t length);

#ifdef PROBED
#define pool_commit probe_commit
#define memcpy probe_copy
#define memset probe_fill
#endif

#endif
