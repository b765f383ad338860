/* Clients and servers in processes of their own, which sleep, wake and are killed. */
#include <signal.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "tests/unit/xseg/fixture.h"
#include "xtypes/xhash.h"

enum {
	DEPTH = 16
};

/* More than half of the segment, so there is never room for two. */
#define BIG_PORT (XSEG_BYTES / 2 + MIB)

static void run_echo(void)
{
	struct echo echo;

	echo_open(&echo, ENDPOINT);
	serve_for_ever(echo.server);
}

static void nap(uint64_t nanoseconds)
{
	nanosleep(&(struct timespec){ .tv_nsec = (long)nanoseconds }, NULL);
}

/* Each side goes to sleep just as the other publishes, at slightly different moments each time. */
START_TEST(no_wake_up_is_lost)
{
	const pid_t server = start_child(run_echo);
	struct xseg_port *const port = open_port(1, 0);
	struct reply reply = { 0 };
	uint64_t seed = 1;

	for (unsigned i = 1; i <= 20000; i++) {
		for (volatile uint64_t spin = xrandom(&seed) % 500; spin; spin--)
			;
		ping(port, i, &reply);
		await_replies(port);
		require(reply.count == i && reply.value == i);
	}
	xseg_port_close(port);
	kill_child(server);
}
END_TEST

/* Keeps every slot busy, and checks that each request gets its own answer, once. */
struct load {
	struct xseg_port *port;
	struct reply replies[DEPTH];
	uint64_t sent[DEPTH], next;
};

static void load_step(struct load *load)
{
	xseg_port_reap(load->port);
	for (unsigned i = 0; i < DEPTH; i++) {
		struct reply *const reply = &load->replies[i];

		if (load->sent[i] && !reply->count)
			continue;
		require(!load->sent[i] ||
			(reply->count == 1 && !reply->status && reply->value == load->sent[i]));
		*reply = (struct reply){ 0 };
		load->sent[i] = ++load->next;
		ping(load->port, load->sent[i], reply);
	}
}

/* The timer's signal is SIGKILL, so it strikes at any instruction. */
static void die_within(uint64_t nanoseconds, uint64_t *seed)
{
	struct sigevent event = { .sigev_notify = SIGEV_SIGNAL, .sigev_signo = SIGKILL };
	const struct itimerspec soon = { .it_value.tv_nsec =
						 1 + (long)(xrandom(seed) % nanoseconds) };
	timer_t timer;

	xassert(!timer_create(CLOCK_MONOTONIC, &event, &timer));
	xassert(!timer_settime(timer, 0, &soon, NULL));
}

static bool has_died(pid_t child, int options)
{
	int status = 0;

	if (!waitpid(child, &status, options))
		return false;
	require(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
	return true;
}

static uint64_t child_seed, server_life = MILLISECOND;

static void run_doomed_server(void)
{
	static struct echo echo;

	echo_open(&echo, ENDPOINT);
	die_within(server_life, &child_seed);
	serve_for_ever(echo.server);
}

START_TEST(killed_servers_answer_each_request_once)
{
	struct load load = { .port = open_port(DEPTH, 0) };

	for (child_seed = 0; child_seed < 200 || load.next < 100 * DEPTH; child_seed++) {
		const pid_t server = start_child(run_doomed_server);
		const uint64_t before = load.next;

		while (!has_died(server, WNOHANG)) {
			load_step(&load);
			if (xseg_port_arm(load.port) && readable(xseg_port_fd(load.port), 1))
				xseg_port_silence(load.port);
			xseg_port_disarm(load.port);
		}
		/* On a busy machine, or under a sanitizer, the shortest lives serve nothing. */
		server_life = load.next == before ? min_u64(2 * server_life, SECOND / 2)
						  : max_u64(server_life / 2, MILLISECOND);
	}
	const pid_t survivor = start_child(run_echo);

	while (xseg_port_free_slots(load.port) < DEPTH)
		await_replies(load.port);
	load_step(&load);
	kill_child(survivor);
	xseg_port_close(load.port);
}
END_TEST

/* Opens, uses and closes ports until it dies. */
static void run_doomed_client(void)
{
	struct reply reply = { 0 };
	struct xseg_port *port;
	struct error error;

	die_within(2 * MILLISECOND, &child_seed);
	for (;;) {
		if (xseg_port_open(the_segment, DEPTH, 200 * KIB, &port, &error))
			continue;
		for (unsigned i = 0; i < DEPTH; i++)
			ping(port, i, &reply);
		await_replies(port);
		xassert(!reply.status);
		xseg_port_close(port);
	}
}

START_TEST(killed_clients_leave_nothing_behind)
{
	const pid_t server = start_child(run_echo);
	struct xseg_port *port;
	struct reply reply = { 0 };
	struct error error;

	for (child_seed = 0; child_seed < XSEG_PORTS; child_seed++)
		has_died(start_child(run_doomed_client), 0);
	/* Without a server to wait for, every chunk is free at once. */
	kill_child(server);
	assert_ok(xseg_port_open(the_segment, 1, XSEG_BYTES - 704 * KIB, &port, &error), &error);
	const pid_t successor = start_child(run_echo);

	ping(port, 1, &reply);
	await_replies(port);
	ck_assert_int_eq(reply.status, 0);
	kill_child(successor);
	xseg_port_close(port);
}
END_TEST

static void run_idle_client(void)
{
	struct xseg_port *const port = open_port(1, BIG_PORT);
	struct reply reply = { 0 };

	xassert(xseg_hold(the_segment, 7, true) >= 0);
	memset(xseg_port_buffers(port), 0xff, 8 * KIB);
	ping(port, 0, &reply);
	pause();
}

START_TEST(a_killed_clients_port_is_reclaimed_after_its_jobs)
{
	const pid_t client = start_child(run_idle_client);
	struct xseg_port *port;
	struct error error;
	struct echo echo;

	echo_open(&echo, ENDPOINT);
	echo.holding = true;
	for (; !echo.held_count; nap(MILLISECOND))
		echo_run(&echo);
	xseg_sweep(the_segment);
	echo_run(&echo);
	ck_assert(!echo.abandoned && xseg_held(the_segment, 7));
	kill_child(client);
	xseg_sweep(the_segment);
	echo_run(&echo);
	ck_assert(echo.abandoned == 1 && !xseg_held(the_segment, 7));
	ck_assert_int_eq(xseg_port_open(the_segment, 1, BIG_PORT, &port, &error), -EAGAIN);
	echo_release(&echo);
	port = open_port(1, BIG_PORT);
	ck_assert_ptr_null(memchr(xseg_port_buffers(port), 0xff, 8 * KIB));
	assert_served(&echo, port);
	xseg_port_close(port);
	xseg_server_close(echo.server);
}
END_TEST

UNIT_CASE(processes)
{
	add_segment_fixture(tests);
	tcase_add_test(tests, no_wake_up_is_lost);
	tcase_add_test(tests, killed_servers_answer_each_request_once);
	tcase_add_test(tests, killed_clients_leave_nothing_behind);
	tcase_add_test(tests, a_killed_clients_port_is_reclaimed_after_its_jobs);
}
