/*
 * The names of volumes' objects, in the namespace XSEG_BLOCKS. No system calls.
 *
 * An image's objects are named "INDEX", in the store that has the image's id. Those of the home
 * store are in layers, and named "LAYER/INDEX". Both numbers are hexadecimal.
 *
 * A request may give its object bases: the objects of the same index in other layers, which no
 * longer change. Until the store has the object itself, it reads as its first base does, and that
 * in turn as the second. The first write-back copies the base, under a staging name, and renames
 * the copy. So an object is in the store only if it is whole.
 *
 * XSEG_LIST, sent to every worker with a layer's prefix as its name, finds the flow's objects of
 * that layer that have bases and are not known to be in the store. With XSEG_WHOLE it also finds
 * those with any change that the store may lack. It sets a bit in the buffer for each, counting
 * from the index `offset`.
 */
#ifndef XSEG_BLOCKS_H
#define XSEG_BLOCKS_H

#include "xseg/request.h"

#define XSEG_PREFIX_LENGTH 17 /* of "LAYER/" */
#define XSEG_STAGING_SUFFIX ".new"

/* Layers and images whose objects can be each other's bases have these bits of their ids alike. */
#define XSEG_KIN_MASK UINT64_C(0xff)

/* Each sets the store, namespace and name: to one object's, or to what all of them start with. */
void xseg_name_block(struct xseg_request *request, uint64_t layer, bool image, uint64_t index);
void xseg_name_layer(struct xseg_request *request, uint64_t layer, bool image);

/* Reads the index of an object of a layer. False for any other name, a staging name included. */
bool xseg_block_index(const char *name, uint64_t *index);

/* The same for an object and its bases, so that one worker owns them all. */
uint64_t xseg_kin_hash(const struct xseg_request *request);

#endif
