/*
 * What describes a volume: its record, a manifest or inventory, an attached image's record, and a
 * view. The first byte of an input says which the rest is, and whether its checksum is made right.
 *
 * What is refused is explained. What is taken meets the terms of docs/volumes.md, and is the same
 * after it has been written and read again.
 */
#include <stdlib.h>
#include <string.h>

#include "peers/client/view.h"
#include "peers/runtime/attachment.h"
#include "peers/runtime/files.h"
#include "peers/runtime/record.h"
#include "peers/volume/inventory.h"
#include "tests/fuzz/fuzz.h"

enum {
	IMAGE = 0x107,
	SEALED = 0x207,
	OWN = 0x307,
	UNMENDED = 0x80,
	/* An inventory takes memory for each object that it lists. */
	INVENTORY_MOST = 4096,
};

enum kind {
	KIND_MAP,
	KIND_MANIFEST,
	KIND_ATTACHMENT,
	KIND_VIEW,
	KIND_COUNT
};

static struct command asker;
static struct instance instance;
static struct instance_path attachment_path;
static struct xseg *segment;

/* The one object of the store, whatever its name. */
static char stored[32 * KIB];
static size_t stored_length;

/* In place of bridge.c. */
int bridge_run(struct caller *caller, struct errand *errands, size_t count, uint64_t timeout)
{
	(void)caller, (void)timeout;
	for (struct errand *errand = errands; errand < errands + count; errand++) {
		const struct xseg_request *const request = &errand->request;

		require(request->offset + request->length <= sizeof(stored));
		errand->status = 0;
		errand->value = request->op == XSEG_INFO ? stored_length : 0;
		if (request->op == XSEG_READ) {
			errand->value =
				min_u64(request->length, excess(stored_length, request->offset));
			memcpy(errand->data, stored + request->offset, errand->value);
		} else if (request->op == XSEG_WRITE) {
			memcpy(stored + request->offset, errand->data, request->length);
			stored_length = request->offset + request->length;
		}
	}
	return 0;
}

/* In place of command.c. */
int command_lock(struct command *command, uint64_t key, bool exclusive, uint64_t patience)
{
	(void)command, (void)patience;
	return xseg_hold(segment, key, exclusive);
}

static bool is_kin(uint64_t layer, uint64_t family)
{
	return !layer || (layer & XSEG_KIN_MASK) == (family & XSEG_KIN_MASK);
}

static void require_refusal(int status)
{
	require_explained(status, &asker.error);
	require(status == -EBADMSG || status == -EPROTO);
}

static bool same_map(const struct map *a, const struct map *b)
{
	return a->state == b->state && a->layout.size == b->layout.size &&
	       a->layout.layer == b->layout.layer &&
	       a->layout.object_size == b->layout.object_size &&
	       a->layout.flags == b->layout.flags && a->former_size == b->former_size &&
	       a->id == b->id && a->family == b->family && a->sealing == b->sealing &&
	       a->manifest == b->manifest && a->image == b->image && a->inherited == b->inherited &&
	       a->parent_id == b->parent_id && !strcmp(a->parent, b->parent);
}

static void try_map(void)
{
	struct map map, again;
	const int status = map_read(&asker, &map);

	if (status)
		require_refusal(status);
	if (status || map.state == MAP_ABSENT) {
		require(same_map(&map, &(struct map){ 0 }));
		require(status || all_zeros(stored, min_u64(stored_length, MAP_BYTES)));
		return;
	}
	require(map.state <= MAP_IMPORTING && map.layout.layer && map.id);
	require(map.layout.size && map.layout.size <= VOLUME_SIZE_MOST);
	require(is_power_of_two(map.layout.object_size) && map.layout.object_size >= XSEG_WINDOW);
	require(map_objects(&map) - 1 <= UINT32_MAX && map.inherited <= map_objects(&map));
	require(map.family
			? is_kin(map.layout.layer, map.family) && is_kin(map.sealing, map.family) &&
				  is_kin(map.manifest, map.family) && is_kin(map.image, map.family)
			: !map.sealing && !map.manifest && !map.image && !map.parent[0]);
	require(strnlen(map.parent, sizeof(map.parent)) < sizeof(map.parent));
	assert_ok(map_write(&asker, &map) || map_read(&asker, &again), &asker.error);
	require(same_map(&map, &again));
}

static uint64_t layer_at(const struct run *runs, size_t count, uint64_t index)
{
	for (size_t i = 0; i < count; i++)
		if (runs[i].first <= index && index <= runs[i].last)
			return runs[i].layer;
	return 0;
}

static void try_inventory(const struct manifest *manifest, uint64_t count)
{
	struct indexes objects = { 0 };
	struct manifest rebuilt = { 0 };

	assert_ok(inventory_read(&asker, SEALED, &objects), &asker.error);
	require(objects.count == count);
	manifest_overlay(&rebuilt, OWN, &objects);
	for (size_t i = 0; i < objects.count; i++)
		require(runs_find(manifest->runs, manifest->count, objects.items[i]) &&
			runs_find(rebuilt.runs, rebuilt.count, objects.items[i]) == OWN);
	manifest_destroy(&rebuilt);
	indexes_destroy(&objects);
}

/* Gives the first object of every other run, and the one after each, to a new layer. */
static void try_overlay(const struct manifest *before, struct manifest *manifest)
{
	struct indexes given = { 0 };

	for (size_t i = 0; i < before->count; i += 2) {
		indexes_add(&given, before->runs[i].first);
		indexes_add(&given, min_u64(before->runs[i].last + UINT64_C(1), UINT32_MAX));
	}
	indexes_sort(&given);
	manifest_overlay(manifest, OWN, &given);
	for (size_t i = 0; i < 4 * before->count; i++) {
		const struct run *const run = &before->runs[i / 4];
		const uint64_t index = (i % 4 < 2 ? run->first : run->last) + (uint64_t)i % 2;

		require(runs_find(manifest->runs, manifest->count, index) ==
			(indexes_have(&given, index)
				 ? OWN
				 : layer_at(before->runs, before->count, index)));
	}
	indexes_destroy(&given);
}

static void try_manifest(void)
{
	const struct xseg_request object = { .name = "manifest" };
	struct manifest manifest = { 0 }, again = { 0 };
	const int status = manifest_load(&asker, &object, SEALED, &manifest);
	uint64_t objects = 0;

	if (status) {
		require_refusal(status);
		require(!manifest.runs && !manifest.count);
		return;
	}
	for (size_t i = 0; i < manifest.count; i++) {
		const struct run *const run = &manifest.runs[i];

		require(run->layer && is_kin(run->layer, SEALED) && run->first <= run->last);
		require(!i || run[-1].last < run->first);
		objects += run->last - run->first + UINT64_C(1);
	}
	if (objects <= INVENTORY_MOST)
		try_inventory(&manifest, objects);
	assert_ok(manifest_save(&asker, &object, SEALED, &manifest) ||
			  manifest_load(&asker, &object, SEALED, &again),
		  &asker.error);
	require(again.count == manifest.count &&
		(!again.count ||
		 !memcmp(again.runs, manifest.runs, again.count * sizeof(struct run))));
	try_overlay(&manifest, &again);
	manifest_destroy(&manifest);
	manifest_destroy(&again);
}

static void try_attachment(void)
{
	struct attachment first, again;
	char name[XSEG_RESOURCE_MAX + 1];

	write_file(attachment_path.text, stored, stored_length);
	const int status = attachment_load(&instance, IMAGE, &first, &asker.error);

	if (attachment_guess_name(&instance, IMAGE, name))
		require(xseg_flow_name_valid(name, XSEG_RESOURCE_MAX));
	if (status) {
		require(status < 0 && asker.error.text[0]);
		return;
	}
	/* The volume peer makes a flow of the name without looking at it again. */
	require(first.id == IMAGE && xseg_flow_name_valid(first.name, XSEG_RESOURCE_MAX));
	require(first.location[0]);
	assert_ok(attachment_save(&instance, &first, &asker.error) ||
			  attachment_load(&instance, IMAGE, &again, &asker.error),
		  &asker.error);
	require(first.size == again.size && first.read_only == again.read_only &&
		first.cloned == again.cloned && !strcmp(first.name, again.name) &&
		!strcmp(first.location, again.location));
}

static bool view_names(const struct view *view, uint64_t layer)
{
	for (size_t i = 0; i < view->header->run_count; i++)
		if (view->runs[i].layer == layer)
			return true;
	return !layer || layer == view->header->sealing;
}

static void try_address(const struct view *view, uint64_t index, bool change)
{
	const struct view_header *const header = view->header;
	struct xseg_request request = { 0 }, own = { 0 }, copy;

	view_address(view, xseg_leases(segment), index, change, &request);
	xseg_name_block(&own, OWN, header->image == OWN, index);
	require(xseg_request_copy(&copy, &request, 0));
	require(view_names(view, request.lineage.bases[0]) &&
		view_names(view, request.lineage.bases[1]));
	/* A change never goes to an object that others share, and is never forgotten. */
	require(!change || (request.store == own.store && !strcmp(request.name, own.name)));
	if (change && !header->read_only && index < header->tracked)
		require(view_has(view, VIEW_TOUCHED, index) || view_has(view, VIEW_STORED, index));
}

static void try_view(void)
{
	struct view view = { 0 };
	void *memory;

	if (!stored_length)
		return;
	require(!xseg_annex_create(segment, OWN, stored_length, &memory));
	xseg_annex_close(memcpy(memory, stored, stored_length), stored_length);
	const int status = view_open(&view, segment, OWN);

	xseg_annex_remove(segment, OWN);
	require(status ? status == -EPROTO : view.bytes == stored_length);
	if (status)
		return;
	/* The sanitizer does not know where a mapping ends. */
	require((const char *)(view.bitmaps[VIEW_BITMAP_COUNT - 1] + view_words(view.header)) ==
		(const char *)view.header + view.bytes);
	for (uint64_t i = 0; i < 32; i++) {
		try_address(&view, i / 2, i % 2);
		try_address(&view, (view.header->tracked - i / 2) & UINT32_MAX, i % 2);
	}
	view_close(&view);
}

void target_run(struct input *input)
{
	static void (*const tries[KIND_COUNT])(void) = { try_map, try_manifest, try_attachment,
							 try_view };
	const uint64_t choice = take(input, 1), kind = choice % KIND_COUNT;

	stored_length = min_u64(input->left, sizeof(stored));
	take_bytes(input, stored, stored_length);
	if (kind != KIND_VIEW && !(choice & UNMENDED))
		mend_record(stored,
			    kind == KIND_MAP ? min_u64(stored_length, MAP_BYTES) : stored_length);
	tries[kind]();
}

static void seed_with(enum kind kind, const void *bytes, size_t length)
{
	seed_put(kind, 1);
	seed_put_bytes(bytes, length);
	seed_save();
}

static void seed_views(const struct manifest *manifest)
{
	for (unsigned i = 0; i < 4; i++) {
		const struct view_header header = { .layer = OWN,
						    .sealing = i ? SEALED : 0,
						    .image = IMAGE,
						    .tracked = i == 3 ? 0 : 100,
						    .run_count = manifest->count,
						    .object_shift = 22,
						    .read_only = i == 3,
						    .sealed = i == 2 };
		struct view view;

		require(!view_create(&view, segment, &header));
		xseg_annex_remove(segment, OWN);
		memcpy(view.runs, manifest->runs, manifest->count * sizeof(struct run));
		for (enum view_bitmap bitmap = 0; header.tracked && bitmap < VIEW_BITMAP_COUNT;
		     bitmap++)
			view_set(&view, bitmap, bitmap);
		seed_with(KIND_VIEW, view.header, view.bytes);
		view_close(&view);
	}
}

static void make_seeds(void)
{
	struct run runs[] = { { IMAGE, 0, 4 }, { SEALED, 5, 5 }, { IMAGE, 9, 99 } };
	const struct manifest manifest = { runs, ARRAY_SIZE(runs) };
	const struct attachment attachment = {
		IMAGE, GIB, true, false, "golden", "/images/golden"
	};
	const struct layout layout = { .size = GIB, .layer = OWN, .object_size = 4 * MIB };
	const struct map maps[] = {
		{ .state = MAP_READY, .layout = layout, .id = OWN },
		{ MAP_SHRINKING, layout, 2 * GIB, SEALED, IMAGE, SEALED, 0x507, IMAGE, 100, IMAGE,
		  "golden" },
	};
	size_t length;
	char *record;

	for (size_t i = 0; i < ARRAY_SIZE(maps); i++) {
		require(!map_write(&asker, &maps[i]));
		seed_with(KIND_MAP, stored, stored_length);
	}
	require(!manifest_save(&asker, &(struct xseg_request){ 0 }, SEALED, &manifest));
	seed_with(KIND_MANIFEST, stored, stored_length);
	require(!attachment_save(&instance, &attachment, &asker.error) &&
		!file_read(attachment_path.text, MIB, &record, &length, &asker.error));
	seed_with(KIND_ATTACHMENT, record, length);
	free(record);
	seed_views(&manifest);
}

void target_prepare(void)
{
	segment = scratch_segment(1);
	require(format_into(instance.directory, sizeof(instance.directory), "%s",
			    scratch_directory()));
	attachment_path = instance_path(&instance, "attached/0000000000000107");
	require(!flow_tag_parse(&asker.tag, "vm", &asker.error));
	asker.name = asker.tag.names.resource;
	make_seeds();
}
