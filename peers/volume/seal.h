/* Ending the writes to a volume's layer, so that others can share it. */
#ifndef PEERS_VOLUME_SEAL_H
#define PEERS_VOLUME_SEAL_H

#include "peers/volume/map.h"

/* Leases the volume as its record says. */
int seal_lease(struct command *command, const struct map *map);

/*
 * These two need the family's lock, shared, and update `map`. The first is the point in time: it
 * gives the volume a new layer. The second does nothing unless a layer is being sealed.
 */
int seal_begin(struct command *command, struct map *map, uint64_t family);
int seal_finish(struct command *command, struct map *map);

/* Takes the lock, and finishes what an interrupted snapshot began. */
int seal_resume(struct command *command, struct map *map);

#endif
