/*
 * Read-copy-update, in liburcu's memb flavour. liburcu keeps its order with barriers that
 * ThreadSanitizer cannot see, so each wrapper states the order that it guarantees, and no more:
 * readers are never ordered with each other.
 */
#ifndef XTYPES_XRCU_H
#define XTYPES_XRCU_H

#include <urcu/list.h>
#include <urcu/urcu-memb.h>

#include "xtypes/unseen.h"

/* Two addresses that every thread agrees on, for what has ended: read-side sections, callbacks. */
#define XRCU_SECTIONS (&urcu_memb_flavor.read_unlock)
#define XRCU_CALLBACKS (&urcu_memb_flavor.barrier)

static inline void xrcu_read_lock(void)
{
	urcu_memb_read_lock();
}

static inline void xrcu_read_unlock(void)
{
	unseen_release(XRCU_SECTIONS);
	urcu_memb_read_unlock();
}

/* Waits for a grace period: until every read-side section that has begun has ended. */
static inline void xrcu_synchronize(void)
{
	urcu_memb_synchronize_rcu();
	unseen_acquire(XRCU_SECTIONS);
}

/* Calls back after a grace period, on liburcu's thread. The callback begins and ends as below. */
static inline void xrcu_defer(struct rcu_head *grace, void (*callback)(struct rcu_head *))
{
	unseen_release(grace);
	urcu_memb_call_rcu(grace, callback);
}

static inline void xrcu_callback_begin(const struct rcu_head *grace)
{
	unseen_acquire(grace);
	unseen_acquire(XRCU_SECTIONS);
}

static inline void xrcu_callback_end(void)
{
	unseen_release(XRCU_CALLBACKS);
}

/* Waits until every callback that has been deferred has run. */
static inline void xrcu_barrier(void)
{
	urcu_memb_barrier();
	unseen_acquire(XRCU_CALLBACKS);
}

/* A list that is changed under a lock, and followed forwards in a read-side section. */
static inline void xrcu_list_add(struct cds_list_head *link, struct cds_list_head *list)
{
	*link = (struct cds_list_head){ .next = list->next, .prev = list };
	list->next->prev = link;
	__atomic_store_n(&list->next, link, __ATOMIC_RELEASE);
}

static inline void xrcu_list_remove(const struct cds_list_head *link)
{
	link->next->prev = link->prev;
	__atomic_store_n(&link->prev->next, link->next, __ATOMIC_RELEASE);
}

static inline struct cds_list_head *xrcu_list_next(const struct cds_list_head *link)
{
	return __atomic_load_n(&link->next, __ATOMIC_ACQUIRE);
}

#endif
