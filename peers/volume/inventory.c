#include "peers/volume/inventory.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "peers/volume/stored.h"

static struct xseg_request address(uint64_t layer, bool staging)
{
	struct xseg_request request = { .space = XSEG_MAPS };

	format_into(request.name, sizeof(request.name), INVENTORY_GROUP "%016" PRIx64 "%s", layer,
		    staging ? XSEG_STAGING_SUFFIX : "");
	request.name_length = (uint16_t)strlen(request.name);
	return request;
}

uint64_t inventory_layer(const char *name, bool *staging)
{
	if (strncmp(name, INVENTORY_GROUP, strlen(INVENTORY_GROUP)) != 0)
		return 0;
	char *end;
	const uint64_t layer = strtoull(name + strlen(INVENTORY_GROUP), &end, 16);

	*staging = *end;
	return strcmp(name, address(layer, *staging).name) ? 0 : layer;
}

int inventory_lock(struct command *command, uint64_t layer)
{
	/* The id itself may be a family's key. */
	const int lock = command_lock(command, ~layer, true, NEVER);

	return lock < 0 ? error_with(&command->error, lock, "cannot lock an inventory") : lock;
}

static int load(struct command *command, uint64_t layer, struct indexes *objects)
{
	const struct xseg_request object = address(layer, false);
	struct manifest manifest = { 0 };
	const int status = manifest_load(command, &object, layer, &manifest);

	for (size_t i = 0; i < manifest.count; i++)
		for (uint64_t at = manifest.runs[i].first; at <= manifest.runs[i].last; at++)
			indexes_add(objects, at);
	indexes_sort(objects);
	manifest_destroy(&manifest);
	return status == -ENOENT ? 0 : status;
}

static int erase(struct command *command, uint64_t layer, bool staging_only)
{
	struct names names = { 0 };

	names_add(&names, address(layer, true).name);
	if (!staging_only)
		names_add(&names, address(layer, false).name);
	const int status = stored_delete(command, XSEG_MAPS, &names);

	names_destroy(&names);
	return status;
}

struct replacement {
	uint64_t layer;
	struct manifest manifest;
};

static int replace_once(struct command *command, void *argument)
{
	const struct replacement *const replacement = argument;
	const struct xseg_request staging = address(replacement->layer, true);
	const struct xseg_request object = address(replacement->layer, false);

	if (manifest_save(command, &staging, replacement->layer, &replacement->manifest))
		return error_code(&command->error);
	return stored_rename(command, &staging, &object);
}

static int replace(struct command *command, uint64_t layer, const struct indexes *objects)
{
	struct replacement replacement = { .layer = layer };
	const bool committed = command->caller.committed;

	/* A request that outlived the lock could land in the middle of the next holder's. */
	command->caller.committed = true;
	manifest_overlay(&replacement.manifest, layer, objects);
	const int status = stored_durably(command, replace_once, &replacement);
	const struct error cause = command->error;

	if (status)
		erase(command, layer, true);
	command->error = cause;
	command->caller.committed = committed;
	manifest_destroy(&replacement.manifest);
	return status;
}

int inventory_read(struct command *command, uint64_t layer, struct indexes *objects)
{
	const int lock = inventory_lock(command, layer);

	if (lock < 0)
		return lock;
	const int status = load(command, layer, objects);

	close(lock);
	return status;
}

/* What was listed once stays listed, so that a loss is not forgotten. */
static int extend(struct command *command, uint64_t layer)
{
	struct indexes known = { 0 }, found = { 0 };
	int status = load(command, layer, &known);

	/* A plain listing first: most layers have nothing new, and need no flush. */
	if (!status)
		status = stored_list_layer(command, layer, &found, NULL);
	if (!status && !indexes_within(&found, &known)) {
		status = stored_survey_layer(command, layer, &found, NULL);
		indexes_join(&known, &found);
		if (!status)
			status = replace(command, layer, &known);
	}
	indexes_destroy(&known);
	indexes_destroy(&found);
	return status;
}

int inventory_take(struct command *command, uint64_t layer, const struct xseg_lease *lease)
{
	const int lock = inventory_lock(command, layer);

	if (lock < 0)
		return lock;
	const bool current =
		!lease || xseg_lease_layer(lease, xseg_lease_generation(lease)) == layer;
	const int status = current ? extend(command, layer) : 0;

	close(lock);
	return status;
}

int inventory_trim(struct command *command, uint64_t layer, uint64_t end)
{
	struct indexes known = { 0 };
	const int lock = inventory_lock(command, layer);

	if (lock < 0)
		return lock;
	int status = load(command, layer, &known);
	const size_t kept = indexes_rank(&known, end);

	if (!status && kept < known.count) {
		known.count = kept;
		status = replace(command, layer, &known);
	}
	/* A full store, or a damaged inventory, must not keep a volume from shrinking. */
	if (status)
		status = erase(command, layer, false);
	indexes_destroy(&known);
	close(lock);
	return status;
}

int inventory_forget(struct command *command, uint64_t layer)
{
	const int lock = inventory_lock(command, layer);

	if (lock < 0)
		return lock;
	const int status = erase(command, layer, false);

	close(lock);
	return status;
}
