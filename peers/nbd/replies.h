/* Turns the answers to a command's pieces into its reply, and ends the command. */
#ifndef PEERS_NBD_REPLIES_H
#define PEERS_NBD_REPLIES_H

#include "peers/nbd/session.h"

/* The most pieces, one for each object, of a BLOCK_STATUS command. */
#define REPLIES_OBJECTS_MOST 64

/* An xseg_reply_fn whose context is a piece of a command. */
void replies_take_answer(void *context, int status, uint64_t value);

/* Lets the data of a simple read go out as it comes. It must be the session's only command. */
void replies_stream(struct command *command);

/* For a command of a broken session that was still being cut. */
void replies_abandon(struct command *command);

#endif
