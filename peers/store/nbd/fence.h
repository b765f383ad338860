/*
 * Keeps the changes that an earlier connection left with an NBD server from landing after newer
 * requests. Opening and closing block; the rest is for the loop's thread, and accepts the NULL
 * that stands for a read-only export.
 */
#ifndef PEERS_STORE_NBD_FENCE_H
#define PEERS_STORE_NBD_FENCE_H

#include "peers/store/driver.h"

struct fence;

/* For a connection whose handshake is over. Waits for the server for at most `patience`. */
int fence_open(const struct store_target *target, int socket, uint64_t patience,
	       struct fence **fence, struct error *error);
void fence_close(struct fence *fence);

/* The time before which the job must not be sent, which is usually long past. */
uint64_t fence_lifts_at(const struct fence *fence, const struct store_job *job);

/* Before a job's first command is sent, and after the server has answered its last. */
void fence_enter(struct fence *fence, const struct store_job *job);
void fence_leave(struct fence *fence, const struct store_job *job);

#endif
