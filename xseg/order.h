/* Every ordering rule of the rings. */
#ifndef XSEG_ORDER_H
#define XSEG_ORDER_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/*
 * Publishes a batch: its entries, slots and buffers are visible before the position is. Then says
 * whether the consumer must be woken.
 *
 * The producer stores the position and then loads the flag; a consumer about to sleep stores the
 * flag and then loads the position. All four are sequentially consistent, so one side at least
 * sees the other's store and no wake-up is lost.
 *
 * Only the sleeper lowers its flag. A producer that lowered it and died before ringing would leave
 * the consumer asleep for good.
 */
static inline bool xseg_publish(_Atomic uint32_t *position, uint32_t value,
				const _Atomic uint32_t *sleeping)
{
	atomic_store(position, value);
	return atomic_load(sleeping);
}

/* Everything written before the position was published is visible after this. */
static inline uint32_t xseg_observe(const _Atomic uint32_t *position)
{
	return atomic_load(position);
}

/* The consumer must observe its rings once more after this, before it sleeps. */
static inline void xseg_raise_flag(_Atomic uint32_t *sleeping)
{
	atomic_store(sleeping, 1);
}

/* Seen late, this costs a needless wake-up and nothing else. */
static inline void xseg_lower_flag(_Atomic uint32_t *sleeping)
{
	atomic_store_explicit(sleeping, 0, memory_order_relaxed);
}

/* One turn of a polling loop. */
static inline void xseg_relax(void)
{
#if defined(__x86_64__)
	__builtin_ia32_pause();
#elif defined(__aarch64__)
	__asm__ volatile("yield");
#endif
}

#endif
