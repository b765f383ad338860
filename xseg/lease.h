/*
 * A lease says which layer takes an open volume's writes. It is in the segment, where the volume
 * peer changes it, front ends follow it, and workers hold them to it: a change that was addressed
 * under another generation fails with -ESTALE, and its front end sends it again. So one store ends
 * all writing to a layer, without the help of a client that may be idle, stopped or dead.
 *
 * Part of the segment's format. No system calls.
 */
#ifndef XSEG_LEASE_H
#define XSEG_LEASE_H

#include <stdatomic.h>

#include "xtypes/base.h"

/* Lease 0 is none. */
#define XSEG_LEASES 16384

struct xseg_lease {
	/* From the top: 16 bits of collections, 24 of generation, 1 for closing, 23 of writers. */
	_Atomic uint64_t state;
	_Atomic uint64_t layers[2]; /* of this generation and the next */
	_Atomic uint64_t volume;    /* its xseg_flow_id(); 0 if the lease is free */
};

#define XSEG_LEASE_FIELD ((UINT32_C(1) << 24) - 1)

static inline uint32_t xseg_lease_generation(const struct xseg_lease *lease)
{
	return (uint32_t)(atomic_load(&lease->state) >> 24) & XSEG_LEASE_FIELD;
}

/* Whether the layer of that generation has a view: see peers/client/view.h. */
static inline bool xseg_generation_has_view(uint32_t generation)
{
	return generation & 1;
}

/* Right if the generation is still the same afterwards. */
static inline uint64_t xseg_lease_layer(const struct xseg_lease *lease, uint32_t generation)
{
	return atomic_load(&lease->layers[generation >> 1 & 1]);
}

/*
 * Rises before objects that the volume used to read are deleted. A read that was out meanwhile
 * may have found one gone, and is sent again.
 */
static inline uint16_t xseg_lease_collections(const struct xseg_lease *lease)
{
	return (uint16_t)(atomic_load(&lease->state) >> 48);
}

static inline void xseg_lease_note_collection(struct xseg_lease *lease)
{
	atomic_fetch_add(&lease->state, UINT64_C(1) << 48);
}

/*
 * Workers count the changes that could put an object with bases in the store, before they send
 * each. So an object that a front end knew to be absent is absent while the count stays the same.
 * It is kept in the place of lease 0, and is never 0.
 */
static inline uint64_t xseg_births(const struct xseg_lease *leases)
{
	return atomic_load(&leases[0].state) + 1;
}

static inline void xseg_note_birth(struct xseg_lease *leases)
{
	atomic_fetch_add(&leases[0].state, 1);
}

/*
 * Around a change that a new generation could cut in two. Entering fails while the generation is
 * closing; the change then carries XSEG_AFTER_CLOSING, and workers hold it back until that is over.
 */
bool xseg_lease_enter(struct xseg_lease *lease, uint32_t *generation);
void xseg_lease_leave(struct xseg_lease *lease, uint32_t generation);

#define XSEG_LEASE_CLOSING (UINT64_C(1) << 23)
/* The volume peer gives up on the writers after this, and the workers on it after twice this. */
#define XSEG_CLOSING_MOST (250 * MILLISECOND)

static inline bool xseg_lease_closing(const struct xseg_lease *lease)
{
	return atomic_load(&lease->state) & XSEG_LEASE_CLOSING;
}

static inline void xseg_lease_set_closing(struct xseg_lease *lease, bool closing)
{
	if (closing)
		atomic_fetch_or(&lease->state, XSEG_LEASE_CLOSING);
	else
		atomic_fetch_and(&lease->state, ~XSEG_LEASE_CLOSING);
}

/*
 * Starts the next generation. Unless forced, does nothing and returns false while such a change is
 * under way. One caller at a time for each lease.
 */
bool xseg_lease_advance(struct xseg_lease *lease, uint64_t layer, bool has_view, bool force);

#endif
