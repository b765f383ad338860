/* Destroys a native volume's own data. No client may have it open. Durable on success. */
#ifndef PEERS_VOLUME_LAYER_H
#define PEERS_VOLUME_LAYER_H

#include "peers/volume/map.h"

/* All of it, without writing anything. */
int layer_destroy(struct command *command, const struct map *map);

/* What lies between its size and its former size. Seal it and flush its flow first. */
int layer_trim(struct command *command, const struct map *map);

#endif
