/*
 * A flow's `ttl`, and a request's own expiry. Time is kept for each flow object, not each bucket:
 * when its oldest data expires, all its clean data goes, and its dirty data is written back to go
 * the next time. Scratch data has nowhere to go, and stays.
 */
#ifndef CACHED_EXPIRY_H
#define CACHED_EXPIRY_H

#include "cached/object.h"

/* The flow object has been charged a bucket. */
void expiry_note_data(struct flow_object *flow_object);
/* A request wants the flow object's data gone within this time. */
void expiry_request(struct flow_object *flow_object, uint64_t lifetime);

/* Call if shard->now has reached flow_object->expires. */
void expiry_enforce(struct flow_object *flow_object);
/* Expires what is due in the flow. With `ttl_changed`, works every expiry out again. */
void expiry_tend(struct flow_part *part, bool ttl_changed);

#endif
