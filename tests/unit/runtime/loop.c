/* The event loop, and the threads that report to it. A test that hangs has failed. */
#include "peers/runtime/loop.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "peers/runtime/clock.h"
#include "peers/runtime/threads.h"
#include "tests/unit/unit.h"

static struct loop *the_loop;
static unsigned calls;

static void set_up(void)
{
	struct error error;

	calls = 0;
	assert_ok(loop_create(&the_loop, &error), &error);
}

static void tear_down(void)
{
	loop_destroy(the_loop);
}

static void count_timer(struct loop_timer *timer)
{
	(void)timer;
	calls++;
}

static void stop_by_timer(struct loop_timer *timer)
{
	(void)timer;
	loop_stop(the_loop);
}

START_TEST(a_timer_fires_once_at_its_last_setting)
{
	struct loop_timer once = { .fire = count_timer }, cancelled = once, put_off = once;
	struct loop_timer last = { .fire = stop_by_timer };
	const uint64_t start = clock_now();

	loop_timer_set(the_loop, &once, start + 3600 * SECOND);
	loop_timer_set(the_loop, &once, start + MILLISECOND);
	loop_timer_set(the_loop, &cancelled, start);
	loop_timer_set(the_loop, &cancelled, NEVER);
	loop_timer_set(the_loop, &put_off, start);
	loop_timer_set(the_loop, &put_off, start + 3600 * SECOND);
	loop_timer_set(the_loop, &last, start + 5 * MILLISECOND);
	loop_run(the_loop);
	ck_assert_uint_ge(clock_now(), start + 5 * MILLISECOND);
	ck_assert_uint_eq(calls, 1);
	ck_assert(!once.pending && put_off.pending);
}
END_TEST

static struct loop_timer *rival_timers;

static void free_both_timers(struct loop_timer *timer)
{
	(void)timer;
	calls++;
	for (unsigned i = 0; i < 2; i++)
		loop_timer_set(the_loop, &rival_timers[i], NEVER);
	free(rival_timers);
	loop_stop(the_loop);
}

START_TEST(a_timer_may_free_another_that_is_due)
{
	rival_timers = xzalloc(2 * sizeof(*rival_timers));
	for (unsigned i = 0; i < 2; i++) {
		rival_timers[i].fire = free_both_timers;
		loop_timer_set(the_loop, &rival_timers[i], 0);
	}
	loop_run(the_loop);
	ck_assert_uint_eq(calls, 1);
}
END_TEST

static struct loop_watch rival_watches[2];

static void close_both_watches(struct loop_watch *watch, uint32_t events)
{
	require(watch->registered && events == EPOLLIN);
	calls++;
	for (unsigned i = 0; i < 2; i++) {
		loop_unwatch(the_loop, &rival_watches[i]);
		close(rival_watches[i].fd);
	}
	loop_stop(the_loop);
}

static void watch_two_ready_descriptors(void)
{
	for (unsigned i = 0; i < 2; i++) {
		rival_watches[i] = (struct loop_watch){ .ready = close_both_watches,
							.fd = eventfd(1, EFD_CLOEXEC) };
		ck_assert(!loop_watch(the_loop, &rival_watches[i], EPOLLOUT));
		ck_assert(!loop_watch(the_loop, &rival_watches[i], EPOLLIN));
	}
}

START_TEST(a_watch_may_remove_another_that_is_ready)
{
	watch_two_ready_descriptors();
	loop_run(the_loop);
	ck_assert_uint_eq(calls, 1);
}
END_TEST

static bool always_busy(struct loop_poller *poller)
{
	(void)poller;
	return true;
}

START_TEST(a_busy_poller_does_not_starve_descriptors)
{
	struct loop_poller poller = { .poll = always_busy };

	loop_add_poller(the_loop, &poller);
	watch_two_ready_descriptors();
	loop_run(the_loop);
	ck_assert_uint_eq(calls, 1);
}
END_TEST

static void fire_again(struct loop_timer *timer)
{
	static unsigned firings;

	require(++firings < 1000000);
	loop_timer_set(the_loop, timer, loop_now(the_loop));
}

START_TEST(a_busy_timer_does_not_starve_descriptors)
{
	struct loop_timer timer = { .fire = fire_again };

	loop_timer_set(the_loop, &timer, 0);
	watch_two_ready_descriptors();
	loop_run(the_loop);
	ck_assert_uint_eq(calls, 1);
}
END_TEST

static bool never_busy(struct loop_poller *poller)
{
	(void)poller;
	return false;
}

static bool refuse_sleep(struct loop_poller *poller)
{
	(void)poller;
	require(calls++ % 2 == 0);
	return false;
}

static void stop_after_three(struct loop_poller *poller)
{
	(void)poller;
	if (++calls == 6)
		loop_stop(the_loop);
}

START_TEST(a_poller_can_call_a_sleep_off)
{
	struct loop_poller poller = { never_busy, refuse_sleep, stop_after_three };

	loop_add_poller(the_loop, &poller);
	loop_run(the_loop);
	ck_assert_uint_eq(calls, 6);
}
END_TEST

enum {
	JOBS = 2000,
	THREADS = 4
};

static struct thread_work jobs[JOBS];
static pthread_t loop_thread;
static pthread_barrier_t all_threads;
static _Atomic unsigned running, finished;

static void note_done(struct thread_work *work)
{
	(void)work;
	require(pthread_equal(pthread_self(), loop_thread));
	if (++calls == JOBS)
		loop_stop(the_loop);
}

static void note_done_in_order(struct thread_work *work)
{
	require(work == &jobs[calls]);
	note_done(work);
}

static struct thread_pool *submit_jobs(unsigned threads, struct thread_work job)
{
	struct thread_pool *const pool = thread_pool_create(the_loop, threads);

	loop_thread = pthread_self();
	finished = 0;
	for (unsigned i = 0; i < JOBS; i++) {
		jobs[i] = job;
		thread_pool_submit(pool, &jobs[i]);
	}
	return pool;
}

static void meet_the_others(struct thread_work *work)
{
	(void)work;
	require(++running <= THREADS && !pthread_equal(pthread_self(), loop_thread));
	pthread_barrier_wait(&all_threads);
	running--;
}

START_TEST(a_pool_uses_all_its_threads_and_no_more)
{
	ck_assert(!pthread_barrier_init(&all_threads, NULL, THREADS));
	struct thread_pool *const pool = submit_jobs(
		THREADS, (struct thread_work){ .run = meet_the_others, .done = note_done });

	loop_run(the_loop);
	thread_pool_destroy(pool);
	ck_assert_uint_eq(calls, JOBS);
}
END_TEST

static void finish(struct thread_work *work)
{
	require(work == &jobs[finished++]);
}

START_TEST(destroying_a_pool_finishes_its_work_in_order)
{
	thread_pool_destroy(
		submit_jobs(1, (struct thread_work){ .run = finish, .done = note_done_in_order }));
	ck_assert_uint_eq(finished, JOBS);
	ck_assert_uint_eq(calls, 0);
	loop_run(the_loop);
}
END_TEST

UNIT_CASE(loop)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
	tcase_add_test(tests, a_timer_fires_once_at_its_last_setting);
	tcase_add_test(tests, a_timer_may_free_another_that_is_due);
	tcase_add_test(tests, a_watch_may_remove_another_that_is_ready);
	tcase_add_test(tests, a_busy_poller_does_not_starve_descriptors);
	tcase_add_test(tests, a_busy_timer_does_not_starve_descriptors);
	tcase_add_test(tests, a_poller_can_call_a_sleep_off);
	tcase_add_test(tests, a_pool_uses_all_its_threads_and_no_more);
	tcase_add_test(tests, destroying_a_pool_finishes_its_work_in_order);
}
