#include "peers/volume/heritage.h"

#include "peers/volume/batch.h"
#include "peers/volume/images.h"
#include "peers/volume/manifest.h"
#include "peers/volume/stored.h"

enum {
	/* So that the answer fits its buffer. */
	ANCESTORS_MOST = 2000
};

/* Leaves *map absent unless that very volume exists: its name may be another's by now. */
static int read_ancestor(struct command *command, const char *name, uint64_t id, struct map *map)
{
	struct map_fetch fetch;
	struct errand errand;
	struct image image;

	if (images_find(command->images, name, &image)) {
		*map = (struct map){ .state = MAP_READY, .id = image.attachment.id };
	} else {
		map_fetch_prepare(&fetch, name, &errand);
		bridge_run(&command->caller, &errand, 1, NEVER);
		if (map_fetch_finish(&fetch, &errand, map, &command->error) && errand.status)
			return error_code(&command->error);
	}
	if (map->id != id || map->state == MAP_REMOVING)
		*map = (struct map){ .state = MAP_ABSENT };
	return 0;
}

int heritage_ancestry(struct command *command, const struct map *map)
{
	json_t *const ancestry = json_array();
	struct map child = *map, parent;

	json_object_set_new(command->answer, "ancestry", ancestry);
	for (; child.parent_id && json_array_size(ancestry) < ANCESTORS_MOST; child = parent) {
		if (read_ancestor(command, child.parent, child.parent_id, &parent))
			return error_code(&command->error);
		json_array_append_new(ancestry, json_pack("{s:s, s:b}", "name", child.parent,
							  "exists", parent.state != MAP_ABSENT));
	}
	return 0;
}

static int overlay_layer(struct command *command, uint64_t layer, struct manifest *manifest)
{
	struct indexes objects = { 0 };
	const int status = layer ? stored_list_layer(command, layer, &objects, NULL) : 0;

	manifest_overlay(manifest, layer, &objects);
	indexes_destroy(&objects);
	return status;
}

/* The volume may be running, and an object gone by now. */
static int add_size(void *sum, const struct errand *errand)
{
	*(uint64_t *)sum += errand->status ? 0 : errand->value;
	return errand->status == -ENOENT ? 0 : errand->status;
}

static int measure(struct command *command, const struct map *map, const struct manifest *manifest,
		   bool own, uint64_t *sum)
{
	struct batch *const batch = batch_begin(command, add_size, sum);

	for (size_t i = 0; i < manifest->count; i++) {
		const struct run *const run = &manifest->runs[i];

		if (run->layer == map->image ||
		    own != (run->layer == map->layout.layer || run->layer == map->sealing))
			continue;
		for (uint64_t index = run->first; index <= run->last; index++) {
			struct xseg_request *const request =
				&batch_add(batch, XSEG_STORE_ENDPOINT)->request;

			request->op = XSEG_INFO;
			request->flags = XSEG_NO_HOLE;
			xseg_name_block(request, run->layer, false, index);
		}
	}
	const int status = batch_end(batch);

	return status ? error_with(&command->error, status, "cannot measure volume '%s'",
				   command->name)
		      : 0;
}

int heritage_allocation(struct command *command, const struct map *map)
{
	struct manifest manifest = { 0 };
	uint64_t own = 0, inherited = 0;
	const bool failed = manifest_inherited(command, map, &manifest) ||
			    overlay_layer(command, map->sealing, &manifest) ||
			    overlay_layer(command, map->layout.layer, &manifest) ||
			    measure(command, map, &manifest, true, &own) ||
			    measure(command, map, &manifest, false, &inherited);

	manifest_destroy(&manifest);
	if (failed)
		return error_code(&command->error);
	const uint64_t allocated = own + inherited;

	json_object_update_new(command->answer,
			       json_pack("{s:I, s:I}", "allocated_bytes", (json_int_t)allocated,
					 "own_bytes", (json_int_t)own));
	return 0;
}
