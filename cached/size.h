/* An object's size: the larger of the store's, asked for once, and what has been written since. */
#ifndef CACHED_SIZE_H
#define CACHED_SIZE_H

#include "cached/object.h"

/* Returns true if the size is known. Otherwise makes the request wait for it. */
bool size_await(struct request *request);

/* The store may have changed in a way that the cache did not follow. */
void size_doubt(struct object *object);
/* The object is being replaced. What remains of its size is what its dirty data needs. */
void size_forget(struct object *object);

#endif
