#include "xseg/lease.h"

#define WRITERS (XSEG_LEASE_CLOSING - 1)

static uint32_t generation_in(uint64_t state)
{
	return (uint32_t)(state >> 24) & XSEG_LEASE_FIELD;
}

/* A dead client never leaves, so the count stops short of the next field. */
bool xseg_lease_enter(struct xseg_lease *lease, uint32_t *generation)
{
	uint64_t state = atomic_load(&lease->state);

	do {
		if (state & XSEG_LEASE_CLOSING)
			return false;
	} while ((state & WRITERS) < WRITERS &&
		 !atomic_compare_exchange_weak(&lease->state, &state, state + 1));
	*generation = generation_in(state);
	return true;
}

void xseg_lease_leave(struct xseg_lease *lease, uint32_t generation)
{
	uint64_t state = atomic_load(&lease->state);

	while (generation_in(state) == generation && (state & WRITERS) &&
	       !atomic_compare_exchange_weak(&lease->state, &state, state - 1))
		;
}

bool xseg_lease_advance(struct xseg_lease *lease, uint64_t layer, bool has_view, bool force)
{
	uint64_t state = atomic_load(&lease->state);
	const uint64_t next = ((generation_in(state) | 1) + 1 + has_view) & XSEG_LEASE_FIELD;

	atomic_store(&lease->layers[next >> 1 & 1], layer);
	while (force || !(state & WRITERS))
		if (atomic_compare_exchange_weak(&lease->state, &state,
						 state >> 48 << 48 | next << 24))
			return true;
	return false;
}
