#include "peers/client/view.h"

#include <string.h>

#include "xseg/blocks.h"

static size_t bytes_for(const struct view_header *header)
{
	return sizeof(*header) + header->run_count * sizeof(struct run) +
	       VIEW_BITMAP_COUNT * view_words(header) * sizeof(uint64_t);
}

static void locate_parts(struct view *view, void *memory, size_t bytes)
{
	view->header = memory;
	view->bytes = bytes;
	view->runs = (void *)(view->header + 1);
	_Atomic uint64_t *const words = (void *)(view->runs + view->header->run_count);

	for (size_t bitmap = 0; bitmap < VIEW_BITMAP_COUNT; bitmap++)
		view->bitmaps[bitmap] = words + bitmap * view_words(view->header);
}

int view_create(struct view *view, const struct xseg *segment, const struct view_header *header)
{
	void *memory;
	const int status = xseg_annex_create(segment, header->layer, bytes_for(header), &memory);

	if (!status)
		locate_parts(view, memcpy(memory, header, sizeof(*header)), bytes_for(header));
	return status;
}

int view_open(struct view *view, const struct xseg *segment, uint64_t layer)
{
	void *memory;
	size_t bytes;
	const int status = xseg_annex_open(segment, layer, &memory, &bytes);

	if (status)
		return status;
	const struct view_header *const header = memory;

	if (bytes < sizeof(*header) || header->layer != layer || header->run_count > bytes ||
	    header->tracked / 8 > bytes || bytes != bytes_for(header)) {
		xseg_annex_close(memory, bytes);
		return -EPROTO;
	}
	locate_parts(view, memory, bytes);
	return 0;
}

void view_close(struct view *view)
{
	if (view->header)
		xseg_annex_close(view->header, view->bytes);
	*view = (struct view){ 0 };
}

/* Nearest first, and then zeros. Returns false if there are none, or may turn out to be. */
static bool find_bases(const struct view *view, uint64_t index, uint64_t *bases)
{
	const struct view_header *const header = view->header;
	/* Before the bitmap, which is exact by the time this is set. */
	const bool sealed = atomic_load(&header->sealed);
	const bool sealing = header->sealing && view_has(view, VIEW_SEALING, index);

	if (sealing)
		*bases++ = header->sealing;
	if (!sealing || !sealed)
		*bases = runs_find(view->runs, header->run_count, index);
	return *bases || (sealing && sealed);
}

/* Returns what xseg_request has as `absent_at`. */
static uint64_t touch(const struct view *view, const struct xseg_lease *leases, uint64_t index)
{
	/* First: whoever changes the object sets the bit before the count can rise for that. */
	const uint64_t births = xseg_births(leases);

	return view_set(view, VIEW_TOUCHED, index) ? births : 0;
}

void view_address(const struct view *view, const struct xseg_lease *leases, uint64_t index,
		  bool change, struct xseg_request *request)
{
	const struct view_header *const header = view->header;
	/* The own layer, its bases, and a zero to end on. */
	uint64_t layers[1 + XSEG_BASES + 1] = { header->layer };
	bool touched = false;

	request->absent_at = 0;
	if (header->read_only) {
		layers[1] = runs_find(view->runs, header->run_count, index);
	} else if (index < header->tracked && !view_has(view, VIEW_STORED, index)) {
		touched = view_has(view, VIEW_TOUCHED, index);
		if (change && !touched)
			request->absent_at = touch(view, leases, index);
		/* An object without bases is made by any write, and uncounted. */
		if (!find_bases(view, index, layers + 1))
			request->absent_at = 0;
	}
	const uint64_t *const chain = layers + (layers[1] && !touched && !change);

	xseg_name_block(request, chain[0], chain[0] == header->image, index);
	request->lineage.object_shift = (uint8_t)header->object_shift;
	request->lineage.images = 0;
	for (unsigned i = 0; i < XSEG_BASES; i++) {
		request->lineage.bases[i] = chain[1 + i];
		if (chain[1 + i] && chain[1 + i] == header->image)
			request->lineage.images |= (uint8_t)(1U << i);
	}
}
