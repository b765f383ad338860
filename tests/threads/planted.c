/*
 * Races that ThreadSanitizer must report. They show that it works here, and that neither the
 * suppressions nor the annotations of xrcu.h hide a race of ours:
 *
 *   readers   between two read-side sections, one after the other
 *   callback  between a callback, on liburcu's thread, and a thread outside any section
 */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "xtypes/base.h"
#include "xtypes/xrcu.h"

static volatile uint64_t unguarded;
/* Relaxed, so that the two take turns without being ordered. */
static _Atomic bool touched;

__attribute__((noinline)) static void touch(void)
{
	unguarded = 1;
}

static void pass_turn(void)
{
	atomic_store_explicit(&touched, true, memory_order_relaxed);
}

static void await_turn(void)
{
	while (!atomic_load_explicit(&touched, memory_order_relaxed))
		sched_yield();
}

static void touch_as_reader(void)
{
	xrcu_read_lock();
	touch();
	xrcu_read_unlock();
}

static void *read_second(void *unused)
{
	urcu_memb_register_thread();
	await_turn();
	touch_as_reader();
	urcu_memb_unregister_thread();
	return unused;
}

static void race_readers(void)
{
	pthread_t thread;

	if (pthread_create(&thread, NULL, read_second, NULL))
		return;
	touch_as_reader();
	pass_turn();
	pthread_join(thread, NULL);
}

static void call_back(struct rcu_head *grace)
{
	await_turn();
	xrcu_callback_begin(grace);
	touch();
	xrcu_callback_end();
}

static void race_callback(void)
{
	struct rcu_head grace;

	xrcu_defer(&grace, call_back);
	touch();
	pass_turn();
	xrcu_barrier();
}

int main(int count, char **words)
{
	xassert(count == 2);
	urcu_memb_register_thread();
	if (!strcmp(words[1], "readers"))
		race_readers();
	else if (!strcmp(words[1], "callback"))
		race_callback();
	urcu_memb_unregister_thread();
	return EXIT_SUCCESS;
}
