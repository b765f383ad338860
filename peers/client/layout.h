/* Where a volume's bytes are: what the volume peer tells a front end that opens the volume. */
#ifndef PEERS_CLIENT_LAYOUT_H
#define PEERS_CLIENT_LAYOUT_H

#include "xseg/blocks.h"

#define LAYOUT_OBJECT_DEFAULT (4 * MIB)
#define LAYOUT_OBJECT_LEAST XSEG_WINDOW
#define LAYOUT_OBJECT_MOST (256 * MIB)

/* An attached image is cached as objects of this size, each named by its index in hexadecimal. */
#define LAYOUT_IMAGE_OBJECT (4 * MIB)

enum layout_flag {
	LAYOUT_READ_ONLY = 1 << 0,
};

/*
 * The answer to XSEG_OPEN, whose name is the volume's and whose buffer holds LAYOUT_REPLY_BYTES.
 * If the status is not 0, the buffer has the text of the error instead, `value` bytes long.
 */
struct layout {
	uint64_t size;
	uint64_t store;	      /* XSEG_HOME_STORE, or an attached image's id */
	uint64_t layer;	      /* in the home store: a random id, never used again */
	uint32_t object_size; /* a power of two */
	uint32_t flags;
	uint32_t lease; /* if not 0, it overrules `layer`: see xseg/lease.h */
};

#define LAYOUT_REPLY_BYTES (4 * KIB)

static inline bool layout_is_image(const struct layout *layout)
{
	return layout->store != XSEG_HOME_STORE;
}

static inline uint64_t layout_source(const struct layout *layout)
{
	return layout_is_image(layout) ? layout->store : layout->layer;
}

/* Each sets the request's store, namespace and name: to one object's, or to what all start with. */
void layout_name_object(const struct layout *layout, uint64_t index, struct xseg_request *request);
void layout_name_prefix(const struct layout *layout, struct xseg_request *request);

#endif
