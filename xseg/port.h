/*
 * A client's side of the rings. One thread uses a port at a time.
 *
 * Take a slot, fill it in, submit it, and publish the batch. Each submission gets exactly one
 * reply, from xseg_port_reap(). While an endpoint has no server its requests wait; when a server
 * is replaced, the port sends it again whatever its predecessor left unanswered.
 */
#ifndef XSEG_PORT_H
#define XSEG_PORT_H

#include "xseg/segment.h"

struct xseg_port;

/* The slot is free again by the time this is called. It may take and submit others. */
typedef void xseg_reply_fn(void *context, int status, uint64_t value);

/*
 * `depth`, the number of slots, is rounded up to a power of two. Fails with -EAGAIN if the segment
 * has no room, which can pass once the servers have let go of a dead client's port.
 */
int xseg_port_open(const struct xseg *segment, unsigned depth, size_t buffer_bytes,
		   struct xseg_port **port, struct error *error);
/* The same, in a berth, which is full until the servers have let go of the predecessor's port. */
int xseg_port_open_in(const struct xseg *segment, unsigned berth, unsigned depth,
		      size_t buffer_bytes, struct xseg_port **port, struct error *error);

/* Requests still out get no reply, and may or may not take effect. */
void xseg_port_close(struct xseg_port *port);

/* Page-aligned. */
char *xseg_port_buffers(const struct xseg_port *port);
unsigned xseg_port_free_slots(const struct xseg_port *port);
unsigned xseg_port_depth(const struct xseg_port *port);

/* Returns a slot whose request is all zeros, or NULL. It must then be submitted. */
struct xseg_slot *xseg_port_take(struct xseg_port *port, xseg_reply_fn *reply, void *context);

/*
 * Queues the slot for each endpoint in a mask. The reply comes when all have answered, with the
 * first failure among them and the last value.
 */
void xseg_port_submit(struct xseg_port *port, struct xseg_slot *slot, uint32_t endpoints);
void xseg_port_publish(struct xseg_port *port);

/* Withdraws each request that is out with this reply function, and whose context `chosen` picks. */
void xseg_port_withdraw(struct xseg_port *port, xseg_reply_fn *reply,
			bool (*chosen)(const void *context, const void *argument),
			const void *argument);

/* Delivers the replies that have come and publishes what they submit. Returns how many. */
unsigned xseg_port_reap(struct xseg_port *port);

/*
 * 0, or why no server will answer any more: -ESHUTDOWN if the segment has ended, -EPROTO if a
 * server found the port corrupt. Every request then fails with that status.
 */
int xseg_port_broken(const struct xseg_port *port);
/* Also notices a segment that was unlinked without being ended. Makes a system call. */
void xseg_port_check(struct xseg_port *port);

/*
 * To sleep: arm, and if that returns true wait for the descriptor to be readable; then disarm, and
 * silence the descriptor if it was readable. Arming returns false if there is something to reap.
 */
int xseg_port_fd(const struct xseg_port *port);
bool xseg_port_arm(struct xseg_port *port);
void xseg_port_disarm(struct xseg_port *port);
void xseg_port_silence(struct xseg_port *port);
/* Makes the descriptor readable. */
void xseg_port_ring(struct xseg_port *port);

#endif
