/* Puts either side of the rings on an event loop, which then polls it and is woken by it. */
#ifndef PEERS_RUNTIME_RINGS_H
#define PEERS_RUNTIME_RINGS_H

#include "peers/runtime/loop.h"
#include "xseg/port.h"
#include "xseg/server.h"

/* An endpoint that a peer serves. It also sweeps dead clients' ports, once a second. */
struct service {
	struct xseg_server *server;
	const struct xseg *segment;
	struct loop *loop;
	struct loop_poller poller;
	struct loop_watch watch;
	struct loop_timer sweep;
};

int service_open(struct service *service, struct loop *loop, const struct xseg *segment,
		 unsigned endpoint, const struct xseg_handler *handler, void *context,
		 struct error *error);
/* Harmless on a zeroed service, or one that failed to open. */
void service_close(struct service *service);

/* Reaps a port's replies and publishes its submissions. It does not own the port. */
struct port_driver {
	struct xseg_port *port;
	struct loop *loop;
	struct loop_poller poller;
	struct loop_watch watch;
};

int port_driver_start(struct port_driver *driver, struct loop *loop, struct xseg_port *port,
		      struct error *error);
/* Harmless on a zeroed driver, or one that failed to start. */
void port_driver_stop(struct port_driver *driver);

#endif
