/* The command that compares the store's records, manifests and inventories with its objects. */
#ifndef PEERS_VOLUME_CHECK_H
#define PEERS_VOLUME_CHECK_H

#include "peers/volume/command.h"

command_fn check_store;

#endif
