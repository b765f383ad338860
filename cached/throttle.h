/*
 * The `iops` and `bandwidth` of flows. A request that has to wait keeps its slot in its client's
 * port, so the queue is bounded and the client feels it.
 */
#ifndef CACHED_THROTTLE_H
#define CACHED_THROTTLE_H

#include "cached/object.h"

/* Returns true if the request may go on now. Otherwise it is resumed when it may. */
bool throttle_admit(struct request *request);
/* Resumes the requests whose time has come. */
void throttles_release(struct shard *shard);

#endif
