/* A fresh segment for each test, with small servers and clients to put on it. */
#ifndef TESTS_UNIT_XSEG_FIXTURE_H
#define TESTS_UNIT_XSEG_FIXTURE_H

#include <sys/types.h>

#include "tests/unit/unit.h"
#include "xseg/port.h"
#include "xseg/server.h"

enum {
	WORKERS = 3,
	ENDPOINT = XSEG_FIRST_WORKER,
	HELD_MOST = 64
};

/* Its name is unlinked from the start, so that a failing test leaves nothing behind. */
extern struct xseg *the_segment;
void add_segment_fixture(TCase *tests);

struct xseg_port *open_port(unsigned depth, size_t buffer_bytes);

struct reply {
	unsigned count;
	int status;
	uint64_t value;
};

/* A ping with this offset, for the caller to submit. */
struct xseg_slot *take_ping(struct xseg_port *port, uint64_t offset, struct reply *reply);
/* Submits one to ENDPOINT, and publishes it. */
void ping(struct xseg_port *port, uint64_t offset, struct reply *reply);

/* Answers with `status` and the request's offset, or keeps the job if it is `holding`. */
struct echo {
	struct xseg_server *server;
	int status;
	bool holding;
	struct xseg_job *held[HELD_MOST];
	unsigned served, held_count, abandoned;
};

void echo_open(struct echo *echo, unsigned endpoint);
void echo_release(struct echo *echo);
/* Polls until there is nothing to do. */
void echo_run(struct echo *echo);
/* A whole round trip, which must succeed. */
void assert_served(struct echo *echo, struct xseg_port *port);

bool readable(int fd, int timeout_ms);

/* Each sleeps whenever it can, with no timeout to cover for a lost wake-up. */
void serve_for_ever(struct xseg_server *server);
void await_replies(struct xseg_port *port);

/* The child ends with `run`, or with the test. It shares the locks of whatever is open already. */
pid_t start_child(void (*run)(void));
void kill_child(pid_t child);

#endif
