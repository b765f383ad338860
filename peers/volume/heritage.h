/* What `info` tells of a native volume beyond its record. Each adds to command->answer. */
#ifndef PEERS_VOLUME_HERITAGE_H
#define PEERS_VOLUME_HERITAGE_H

#include "peers/volume/map.h"

/* Follows the parents for as long as they exist. */
int heritage_ancestry(struct command *command, const struct map *map);

/* Asks the store about each object that the volume reads. */
int heritage_allocation(struct command *command, const struct map *map);

#endif
