/*
 * The volume peer: which volumes there are, and where their bytes lie. It answers XSEG_OPEN (see
 * peers/client/layout.h) and these control commands:
 *
 *   create  name, size, [object_size]
 *   attach  name, location (an absolute path or an NBD URI), [read_only]
 *   detach  name, [force]: give up dirty data that the image will not take
 *   remove  name
 *   resize  name, size, [shrink]: without it, a smaller size is refused
 *   info    name
 *   list    a listing, sorted by name
 *
 * `info` answers, and `list` has an item for each volume, with: name, kind ("native" or
 * "attached"), size, object_size, read_only, in_use, and location if it is attached. A volume that
 * cannot be used has "problem", a text, as well.
 */
#ifndef PEERS_VOLUME_VOLUME_H
#define PEERS_VOLUME_VOLUME_H

#include "peers/runtime/peer.h"

extern const struct peer_type volume_peer;

#endif
