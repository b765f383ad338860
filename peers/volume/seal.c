/*
 *   record   the volume has a new layer, and the old one is being sealed. Durable first, so that
 *            nothing is ever written to a layer that a crash could leave unnamed.
 *   lease    in one store, changes start going to the new layer. Nobody waits.
 *   flush    the whole flow, and the changes to the old layer that were under way
 *   manifest of what the store has of the old layer, over what the volume inherited. It takes the
 *            place of the layer's inventory.
 *   record   the volume inherits from that manifest
 *
 * The volume is whole after each step. If one fails or is cut short, it goes on reading through the
 * unsealed layer until the next snapshot, or the tender, takes the remaining steps.
 */
#include "peers/volume/seal.h"

#include "peers/volume/family.h"
#include "peers/volume/inventory.h"
#include "peers/volume/leases.h"
#include "peers/volume/manifest.h"
#include "peers/volume/stored.h"

static int write_record(struct command *command, const struct map *map)
{
	const bool committed = command->caller.committed;
	const int status = map_write(command, map);

	/* No step needs the next, so a command whose client has left can still end here. */
	command->caller.committed = committed;
	return status;
}

int seal_lease(struct command *command, const struct map *map)
{
	/* Whoever wrote this record may not have lived to know that it is durable. */
	if (map->sealing && !leases_current(command, map) && write_record(command, map))
		return error_code(&command->error);
	return leases_grant(command, map);
}

int seal_begin(struct command *command, struct map *map, uint64_t family)
{
	xassert(!map->sealing);
	if (!map->family && family_join(command, family))
		return error_code(&command->error);
	map->family = family;
	map->sealing = map->layout.layer;
	map->layout.layer = family_new_layer(family);
	if (write_record(command, map))
		return error_code(&command->error);
	return leases_grant(command, map);
}

static int write_manifest(struct command *command, struct map *map, const struct indexes *objects)
{
	struct manifest manifest = { 0 };
	int status = manifest_inherited(command, map, &manifest);

	if (!status) {
		manifest_overlay(&manifest, map->sealing, objects);
		status = manifest_write(command, map->family, map->sealing, &manifest);
	}
	if (!status) {
		map->image = manifest_uses(&manifest, map->image) ? map->image : 0;
		map->manifest = map->sealing;
		map->inherited = map_objects(map);
		map->sealing = 0;
	}
	manifest_destroy(&manifest);
	return status;
}

/* An object that the store has lost is named all the same, so that a check still finds that. */
static int add_lost(struct command *command, uint64_t layer, struct indexes *objects)
{
	const int status = inventory_read(command, layer, objects);

	return status == -EBADMSG || status == -EPROTO ? 0 : status;
}

int seal_finish(struct command *command, struct map *map)
{
	struct indexes objects = { 0 };
	struct names strays = { 0 };
	const uint64_t layer = map->sealing;

	if (!layer)
		return 0;
	if (seal_lease(command, map) || command_flush(command, XSEG_BARRIER))
		return error_code(&command->error);
	int status = stored_survey_layer(command, layer, &objects, &strays);

	/* Copies that a loss of power cut short. */
	if (!status && strays.count)
		status = stored_delete(command, XSEG_BLOCKS, &strays);
	if (!status)
		status = add_lost(command, layer, &objects);
	if (!status) {
		leases_note_sealed(command, map, &objects);
		status = write_manifest(command, map, &objects);
	}
	if (!status)
		status = inventory_forget(command, layer);
	indexes_destroy(&objects);
	names_destroy(&strays);
	return status ? status : write_record(command, map);
}

static int finish_locked(struct command *command, void *map)
{
	return seal_finish(command, map);
}

int seal_resume(struct command *command, struct map *map)
{
	return map->sealing ? family_locked(command, map->family, false, finish_locked, map) : 0;
}
