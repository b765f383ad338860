/* The NBD peer: serves each volume as an export, and each class of it as "VOLUME:CLASS". */
#ifndef PEERS_NBD_NBD_H
#define PEERS_NBD_NBD_H

#include "peers/runtime/peer.h"

extern const struct peer_type nbd_peer;

#endif
