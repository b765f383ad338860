/* The commands that make a volume from another. */
#ifndef PEERS_VOLUME_DERIVE_H
#define PEERS_VOLUME_DERIVE_H

#include "peers/volume/command.h"

command_fn derive_snapshot, derive_clone;

#endif
