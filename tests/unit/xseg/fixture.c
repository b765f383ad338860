#include "tests/unit/xseg/fixture.h"

#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

struct xseg *the_segment;

static void set_up(void)
{
	char *const directory = unit_directory();
	char *const name = xformat("/flowcache-unit-%s", strrchr(directory, '/') + 1);
	struct error error;

	assert_ok(xseg_create(name, directory, WORKERS, &the_segment, &error), &error);
	ck_assert(!shm_unlink(name));
	free(name);
	free(directory);
}

static void tear_down(void)
{
	xseg_close(the_segment);
}

void add_segment_fixture(TCase *tests)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
}

struct xseg_port *open_port(unsigned depth, size_t buffer_bytes)
{
	struct xseg_port *port;
	struct error error;

	assert_ok(xseg_port_open(the_segment, depth, buffer_bytes, &port, &error), &error);
	return port;
}

static void note_reply(void *context, int status, uint64_t value)
{
	struct reply *const reply = context;

	*reply = (struct reply){ reply->count + 1, status, value };
}

struct xseg_slot *take_ping(struct xseg_port *port, uint64_t offset, struct reply *reply)
{
	struct xseg_slot *const slot = xseg_port_take(port, note_reply, reply);

	xassert(slot);
	slot->request.offset = offset;
	return slot;
}

void ping(struct xseg_port *port, uint64_t offset, struct reply *reply)
{
	xseg_port_submit(port, take_ping(port, offset, reply), 1U << ENDPOINT);
	xseg_port_publish(port);
}

static void echo_serve(void *context, struct xseg_job *job)
{
	struct echo *const echo = context;

	echo->served++;
	xassert(echo->held_count < HELD_MOST);
	if (echo->holding)
		echo->held[echo->held_count++] = job;
	else
		xseg_server_reply(echo->server, job, echo->status, job->request.offset);
}

static void echo_abandon(void *context, unsigned port)
{
	(void)port;
	((struct echo *)context)->abandoned++;
}

void echo_open(struct echo *echo, unsigned endpoint)
{
	static const struct xseg_handler handler = { sizeof(struct xseg_job), echo_serve,
						     echo_abandon, NULL };
	struct error error;

	*echo = (struct echo){ 0 };
	assert_ok(xseg_server_open(the_segment, endpoint, &handler, echo, &echo->server, &error),
		  &error);
}

void echo_release(struct echo *echo)
{
	for (unsigned i = 0; i < echo->held_count; i++)
		xseg_server_reply(echo->server, echo->held[i], echo->status,
				  echo->held[i]->request.offset);
	echo->held_count = 0;
	echo->holding = false;
	echo_run(echo);
}

void echo_run(struct echo *echo)
{
	while (xseg_server_poll(echo->server))
		;
}

void assert_served(struct echo *echo, struct xseg_port *port)
{
	struct reply reply = { 0 };

	ping(port, 42, &reply);
	echo_run(echo);
	ck_assert_uint_eq(xseg_port_reap(port), 1);
	ck_assert_int_eq(reply.status, 0);
	ck_assert_uint_eq(reply.value, 42);
}

bool readable(int fd, int timeout_ms)
{
	return poll(&(struct pollfd){ .fd = fd, .events = POLLIN }, 1, timeout_ms) == 1;
}

void serve_for_ever(struct xseg_server *server)
{
	for (;;) {
		if (xseg_server_poll(server))
			continue;
		if (xseg_server_arm(server) && readable(xseg_server_fd(server), -1))
			xseg_server_silence(server);
		xseg_server_disarm(server);
	}
}

void await_replies(struct xseg_port *port)
{
	const int lost_after_ms = 60000;

	while (!xseg_port_reap(port)) {
		if (xseg_port_arm(port)) {
			require(readable(xseg_port_fd(port), lost_after_ms));
			xseg_port_silence(port);
		}
		xseg_port_disarm(port);
	}
}

pid_t start_child(void (*run)(void))
{
	const pid_t child = fork();

	require(child >= 0);
	if (child)
		return child;
	if (!prctl(PR_SET_PDEATHSIG, SIGKILL))
		run();
	_exit(EXIT_FAILURE);
}

void kill_child(pid_t child)
{
	int status = 0;

	require(!kill(child, SIGKILL) && waitpid(child, &status, 0) == child);
	require(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
}
