/*
 * A peer's side of the rings: one endpoint, fed by every port that sends to it. One thread.
 *
 * A server that replaces a dead one is sent again all that went unanswered, so serving a request
 * twice must have the effect of serving it once; the slot's memo is there for those that would not.
 */
#ifndef XSEG_SERVER_H
#define XSEG_SERVER_H

#include "xseg/segment.h"

/* The most jobs that a handler is shown in advance. */
#define XSEG_GROUP 16

struct xseg_server;

/* A validated request. The port's memory stays in place until the job is answered. */
struct xseg_job {
	char *data;		/* the request's buffer, or NULL if its operation has none */
	struct xseg_slot *slot; /* shared memory: trust nothing in it */
	uint16_t port, slot_number;
	struct xseg_request request;
};

struct xseg_handler {
	/*
	 * Jobs are this long and begin with a struct xseg_job. The server recycles them: the rest
	 * is the handler's to initialise.
	 */
	size_t job_size;
	/* Must lead to one xseg_server_reply(), at once or later. */
	void (*serve)(void *context, struct xseg_job *job);
	/*
	 * Optional. The client on this port has gone with jobs unanswered. Its port is reclaimed
	 * once they have been, so those that have not begun are best failed now. This comes before
	 * any job of a client that replaces it.
	 */
	void (*abandon)(void *context, unsigned port);
	/* Optional. These jobs will be served next: a chance to prefetch. */
	void (*foresee)(void *context, struct xseg_job *const *jobs, unsigned count);
};

/* Fails with -EBUSY if a live process serves the endpoint. */
int xseg_server_open(const struct xseg *segment, unsigned endpoint,
		     const struct xseg_handler *handler, void *context, struct xseg_server **server,
		     struct error *error);
/* Frees unanswered jobs too. The next server gets their requests again. */
void xseg_server_close(struct xseg_server *server);

/* Serves a batch from each port, then publishes. Returns whether anything happened. */
bool xseg_server_poll(struct xseg_server *server);

/* Takes no more requests; they wait for the next server. Jobs in hand can still be answered. */
void xseg_server_stop(struct xseg_server *server);

/* Frees the job. The client hears of it at the next poll, publish or arm. */
void xseg_server_reply(struct xseg_server *server, struct xseg_job *job, int status,
		       uint64_t value);
void xseg_server_publish(struct xseg_server *server);

/* As for a port. */
int xseg_server_fd(const struct xseg_server *server);
bool xseg_server_arm(struct xseg_server *server);
void xseg_server_disarm(struct xseg_server *server);
void xseg_server_silence(struct xseg_server *server);

#endif
