/*
 * An inventory lists objects that a writable layer is known to have durably, so that the loss of
 * one can be noticed. It is a lower bound, and has the form of a manifest. Nothing on the way of
 * a read or a write uses it.
 *
 * Each of these takes the inventory's lock, which comes after every other. Whoever deletes from a
 * layer first ends its lease, and then trims or forgets its inventory.
 */
#ifndef PEERS_VOLUME_INVENTORY_H
#define PEERS_VOLUME_INVENTORY_H

#include "peers/volume/manifest.h"
#include "xseg/lease.h"

/* In XSEG_MAPS. */
#define INVENTORY_GROUP "inventory/"

/* The layer whose inventory has this name, or is being written under it; 0 for any other name. */
uint64_t inventory_layer(const char *name, bool *staging);

/* Returns a descriptor to close, or fails. */
int inventory_lock(struct command *command, uint64_t layer);

/* An absent one is empty. Fails with -EBADMSG or -EPROTO if it cannot be used. */
int inventory_read(struct command *command, uint64_t layer, struct indexes *objects);

/*
 * Adds what the store has now. The caller has the lock on the volume's name, or else gives the
 * lease, and nothing is done unless that is still for the layer.
 */
int inventory_take(struct command *command, uint64_t layer, const struct xseg_lease *lease);

/* Leaves it with no index from `end` on. */
int inventory_trim(struct command *command, uint64_t layer, uint64_t end);
int inventory_forget(struct command *command, uint64_t layer);

#endif
