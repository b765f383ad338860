/* Any number of a command's requests, sent some hundreds at a time and in no order. */
#ifndef PEERS_VOLUME_BATCH_H
#define PEERS_VOLUME_BATCH_H

#include "peers/volume/command.h"

struct batch;

/* Sees each reply, and returns the status that it should count as. */
typedef int batch_reply_fn(void *context, const struct errand *errand);

/* `reply` may be NULL. */
struct batch *batch_begin(struct command *command, batch_reply_fn *reply, void *context);
/* An empty errand of the command's flow, to be filled in before the next call. */
struct errand *batch_add(struct batch *batch, unsigned endpoint);
/* Frees the batch. Returns the bare status of the first failure, after which it sent no more. */
int batch_end(struct batch *batch);

#endif
