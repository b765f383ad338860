/*
 * Takes an open volume's requests to the objects that hold its data now, and sends again those that
 * a snapshot or a collection has overtaken. See xseg/lease.h. One thread.
 */
#ifndef PEERS_CLIENT_ROUTE_H
#define PEERS_CLIENT_ROUTE_H

#include "peers/client/client.h"
#include "peers/client/layout.h"
#include "peers/client/view.h"
#include "xseg/lease.h"

struct route_ticket;

/* All zeros is closed. */
struct route {
	struct layout layout;
	const struct xseg *segment;
	struct xseg_lease *lease; /* NULL for an image, whose objects never move */
	uint32_t generation;
	struct view view;
	struct route_ticket *spare, *all;
};

/* Returns 0 or a negative errno. */
int route_open(struct route *route, const struct xseg *segment, const struct layout *layout);
/* The port must not deliver the reply to one of its requests afterwards. */
void route_close(struct route *route);

/* As client_begin(), which must succeed, and client_send(). Sending names the object. */
struct xseg_request *route_begin(struct route *route, struct client *client, enum xseg_op op,
				 const struct flow_tag *tag, uint64_t index, xseg_reply_fn *reply,
				 void *context, struct route_ticket **ticket);
void route_send(struct route_ticket *ticket);

/* For a request whose answer nobody needs, and that may outlive the route. */
void route_address(struct route *route, uint64_t index, struct xseg_request *request);

/* Withdraws all that is out. */
void route_withdraw(struct route *route);

#endif
