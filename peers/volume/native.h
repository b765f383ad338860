/* The commands that change native volumes. */
#ifndef PEERS_VOLUME_NATIVE_H
#define PEERS_VOLUME_NATIVE_H

#include "peers/volume/command.h"

command_fn native_create, native_remove, native_resize;

/* Fails with -EEXIST if a volume has the name. Finishes a removal that was interrupted. */
int native_free_name(struct command *command);

#endif
