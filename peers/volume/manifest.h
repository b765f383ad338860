/*
 * A manifest says which layer has each object of a snapshot. It is made when a layer is sealed, has
 * that layer's id, and never changes. It is complete in itself, so depth of cloning costs nothing.
 * docs/volumes.md gives the stored form.
 */
#ifndef PEERS_VOLUME_MANIFEST_H
#define PEERS_VOLUME_MANIFEST_H

#include "peers/client/runs.h"
#include "peers/volume/map.h"
#include "peers/volume/sets.h"

/* Zero it first. */
struct manifest {
	struct run *runs;
	size_t count;
};

/* Fails with -EBADMSG if it is damaged or missing, and with -EPROTO if it is a later release's. */
int manifest_read(struct command *command, uint64_t family, uint64_t id, struct manifest *manifest);
int manifest_write(struct command *command, uint64_t family, uint64_t id,
		   const struct manifest *manifest);

/* The same for any object of that form. The first fails with -ENOENT if it is absent. */
int manifest_load(struct command *command, const struct xseg_request *object, uint64_t id,
		  struct manifest *manifest);
int manifest_save(struct command *command, const struct xseg_request *object, uint64_t id,
		  const struct manifest *manifest);

/* What the volume inherits, leaving aside a layer that is being sealed. */
int manifest_inherited(struct command *command, const struct map *map, struct manifest *manifest);

/* Gives these indexes, which are sorted, to the layer. */
void manifest_overlay(struct manifest *manifest, uint64_t layer, const struct indexes *indexes);
bool manifest_uses(const struct manifest *manifest, uint64_t layer);
void manifest_destroy(struct manifest *manifest);

#endif
