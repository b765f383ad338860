/*
 * A peer is a module that talks to others only through ports. A process hosts one or several on
 * one event loop: it starts them in the order of enum role, and stops them in reverse.
 */
#ifndef PEERS_RUNTIME_PEER_H
#define PEERS_RUNTIME_PEER_H

#include "peers/runtime/board.h"
#include "peers/runtime/instance.h"
#include "peers/runtime/loop.h"
#include "peers/runtime/settings.h"

/* All of it outlives the peers. */
struct peer_host {
	struct loop *loop;
	const struct xseg *segment;
	const struct instance *instance;
	const struct settings *settings;
};

/* `failure` is NULL if the peer left nothing behind that needs it. */
typedef void peer_stopped_fn(void *context, const struct error *failure);

struct peer_type {
	enum role role;
	/*
	 * Before the loop runs, so it may block, but not on another peer. On success the peer is
	 * ready: what is sent to it from now on will be served. On failure it has cleaned up.
	 */
	int (*start)(const struct peer_host *host, void **peer, struct error *error);
	/* On the loop. Takes no new work, ends what it has, and calls back once, maybe at once. */
	void (*stop)(void *peer, peer_stopped_fn *stopped, void *context);
	/* While the loop is not running: after stopping, or before the loop ever ran. */
	void (*destroy)(void *peer);
};

#endif
