/* A session up to its choice of an export: fixed newstyle negotiation. */
#ifndef PEERS_NBD_HANDSHAKE_H
#define PEERS_NBD_HANDSHAKE_H

#include "peers/nbd/session.h"

#define HANDSHAKE_PATIENCE_SECONDS 10

void handshake_begin(struct session *session);
enum session_state handshake_step(struct session *session);

/* Call once a second. Returns whether the client has kept us waiting for too long. */
bool handshake_overdue(struct session *session);

#endif
