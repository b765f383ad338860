/* Destroys the data of a native volume, which no client may have open. Durable on success. */
#ifndef PEERS_VOLUME_LAYER_H
#define PEERS_VOLUME_LAYER_H

#include "peers/volume/command.h"

/* All of it, without writing anything. */
int layer_destroy(struct command *command, const struct layout *layout);

/* What lies between the layout's size and `former_size`. Flush the volume's flow first. */
int layer_trim(struct command *command, const struct layout *layout, uint64_t former_size);

#endif
