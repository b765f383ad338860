/* The commands that change nothing. */
#ifndef PEERS_VOLUME_QUERY_H
#define PEERS_VOLUME_QUERY_H

#include "peers/volume/command.h"

command_fn query_open, query_info, query_list;

/*
 * The same for an attached volume. They never wait, so they can run on the loop, beside another
 * command on the name. They return false, having done nothing, if the volume is not attached.
 */
bool query_open_attached(struct command *command);
bool query_info_attached(struct command *command);

#endif
