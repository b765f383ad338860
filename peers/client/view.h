/*
 * The view of a volume that shares objects with others: where to send each request. It is an annex
 * of the segment, numbered as the volume's own layer, which the volume peer makes and every front
 * end maps. It is not stored, since it can be made again from the store and the cache.
 *
 * An object is in the volume's own layer, or else in the layer that is being sealed, or else where
 * the runs say. The runs never change. Of the other two, the view says where an object may be, and
 * leaves it to `cached` to find out; an error in that direction costs only time.
 */
#ifndef PEERS_CLIENT_VIEW_H
#define PEERS_CLIENT_VIEW_H

#include <stdatomic.h>

#include "peers/client/runs.h"
#include "xseg/annex.h"
#include "xseg/lease.h"

/* Followed by the runs, and then by the bitmaps. A change needs a new XSEG_VERSION. */
struct view_header {
	uint64_t layer, sealing, image;
	uint64_t tracked; /* indexes that the bitmaps cover; the volume inherits no other */
	uint64_t run_count;
	uint32_t object_shift;
	uint32_t read_only;	 /* nothing is tracked, and the runs say all */
	_Atomic uint64_t sealed; /* VIEW_SEALING has become exact */
	char volume[XSEG_RESOURCE_MAX + 1];
};

enum view_bitmap {
	VIEW_TOUCHED, /* may be in the own layer. A front end sets it before it sends a change. */
	VIEW_STORED,  /* was in the own layer, durably, when the view was made */
	VIEW_SEALING, /* may be in the layer that is being sealed. Only ever cleared. */
	VIEW_BITMAP_COUNT
};

/* One process's mapping. All zeros is none. */
struct view {
	struct view_header *header;
	size_t bytes;
	struct run *runs;
	_Atomic uint64_t *bitmaps[VIEW_BITMAP_COUNT];
};

/* Each returns 0 or a negative errno. A new view's runs and bitmaps are zeros. */
int view_create(struct view *view, const struct xseg *segment, const struct view_header *header);
int view_open(struct view *view, const struct xseg *segment, uint64_t layer);
void view_close(struct view *view);

static inline size_t view_words(const struct view_header *header)
{
	return div_round_up(header->tracked, 64);
}

static inline bool view_has(const struct view *view, enum view_bitmap bitmap, uint64_t index)
{
	return atomic_load(&view->bitmaps[bitmap][index / 64]) & bit_at(index);
}

/* Returns whether the bit was clear. */
static inline bool view_set(const struct view *view, enum view_bitmap bitmap, uint64_t index)
{
	return !(atomic_fetch_or(&view->bitmaps[bitmap][index / 64], bit_at(index)) &
		 bit_at(index));
}

/* Sets the request's store, namespace, name, bases and `absent_at`. */
void view_address(const struct view *view, const struct xseg_lease *leases, uint64_t index,
		  bool change, struct xseg_request *request);

#endif
