/* The two commands between which a client fills a new volume. */
#ifndef PEERS_VOLUME_IMPORT_H
#define PEERS_VOLUME_IMPORT_H

#include "peers/volume/command.h"

command_fn import_begin, import_end;

#endif
