/* The volume peer. Each function returns false if it has failed, or has been cut short. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "tests/simulator/host.h"

enum {
	/* Steps in which a request must have been answered. */
	PATIENCE = 200000,
	PLAIN_KIN = 0x01,
};

_Static_assert(BLOCKS <= 8, "a set of indexes is one byte");

/* Lets the clients and the faults go on for a while. */
static bool linger(struct host *host)
{
	const uint64_t power_losses = host->power_losses;

	for (int steps = PICK(host->world, 0, 0, 1, 3, 20); steps > 0; steps--)
		host_step(host);
	return host->power_losses == power_losses &&
	       (!host->chaos.faults || world_below(host->world, 30));
}

/* Asks every shard about a layer, or with none about the flow. `found` is for XSEG_LIST. */
static bool ask(struct host *host, const struct volume *volume, enum xseg_op op, uint16_t flags,
		uint64_t layer, uint8_t *found)
{
	const uint64_t power_losses = host->power_losses, deadline = host->step + PATIENCE;
	struct client_request *const request =
		world_request(host->world, volume->name, op, -1, 0, found != NULL);

	request->slot.request.flags = flags;
	if (layer)
		xseg_name_layer(&request->slot.request, layer, false);
	for (world_submit(host->world, request); request->awaited;) {
		host_step(host);
		require(host->step < deadline);
		if (host->power_losses != power_losses)
			return false;
	}
	const int status = request->status;

	require(!status || host->chaos.faults);
	if (found)
		*found = (uint8_t)request->data[0];
	world_release(request);
	return !status && linger(host);
}

static struct stored *find(const struct host *host, uint64_t layer, unsigned block)
{
	struct xseg_request object;

	xseg_name_block(&object, layer, layer == IMAGE, block);
	struct stored *const stored = store_find(host->world, &object);

	return stored && stored->current.exists ? stored : NULL;
}

static uint8_t list(const struct host *host, uint64_t layer)
{
	uint8_t found = 0;

	for (unsigned block = 0; block < BLOCKS; block++)
		found |= find(host, layer, block) ? (uint8_t)bit_at(block) : 0;
	return found;
}

/* Whether all that has been seen or done in the store since that incarnation is durable. */
static bool confirm(struct host *host, uint64_t incarnation)
{
	return linger(host) && !store_sync(host->world, 0) &&
	       host->world->stores[0].incarnation == incarnation;
}

static bool survey(struct host *host, uint64_t layer, uint8_t *found)
{
	*found = list(host, layer);
	return confirm(host, host->world->stores[0].incarnation);
}

/* Deletes the layer's names, staging names too, but for the objects in `kept`. */
static void delete_others(struct host *host, uint64_t layer, uint8_t kept)
{
	struct xseg_request prefix;
	struct stored *stored;
	uint64_t block;

	xseg_name_layer(&prefix, layer, false);
	cds_list_for_each_entry(stored, &host->world->stored, link) {
		if (!stored->current.exists ||
		    strncmp(stored->name, prefix.name, XSEG_PREFIX_LENGTH) != 0 ||
		    (xseg_block_index(stored->name, &block) && (kept & bit_at(block))))
			continue;
		world_trace(host->world, "the volume peer deletes %s", stored->name);
		store_delete(stored);
	}
}

static uint64_t new_layer(struct host *host, uint64_t kin)
{
	return (++host->layers + 1) << 8 | (kin & XSEG_KIN_MASK);
}

static struct volume *new_volume(struct host *host, uint64_t kin)
{
	for_each_volume(volume, host)
	{
		if (volume->state != VOLUME_FREE)
			continue;
		volume->state = VOLUME_CLOSED;
		volume->lease = (uint16_t)(volume - host->volumes + 1);
		volume->name[0] = (char)('a' + (volume - host->volumes));
		volume->layer = new_layer(host, kin);
		volume->sealing = 0;
		volume->read_only = volume->is_frozen = false;
		world_trace(host->world, "volume %s is made with layer %" PRIx64, volume->name,
			    volume->layer);
		return volume;
	}
	return NULL;
}

const char *volume_stored(struct host *host, const struct volume *volume, unsigned block)
{
	const uint64_t layers[] = { volume->layer, volume->sealing, volume->inherited[block] };

	for (size_t i = 0; i < ARRAY_SIZE(layers); i++) {
		const struct stored *const stored = layers[i] ? find(host, layers[i], block) : NULL;

		if (stored && stored->durable.exists)
			return stored->durable.bytes;
	}
	return host->zeros;
}

struct volume *volume_create(struct host *host, bool from_image)
{
	struct volume *const volume = new_volume(host, from_image ? IMAGE : PLAIN_KIN);

	for (unsigned block = 0; volume && block < BLOCKS; block++) {
		volume->in_family = from_image;
		volume->inherited[block] = from_image ? IMAGE : 0;
		history_reset(&volume->model[block], volume_stored(host, volume, block));
	}
	return volume;
}

/* In the heap, where the volume peer's is an annex. */
static struct view make_view(const struct volume *volume, uint8_t touched, uint8_t stored)
{
	struct view view = { .bytes = sizeof(*view.header) + BLOCKS * sizeof(struct run) +
				      VIEW_BITMAP_COUNT * sizeof(uint64_t) };
	const uint64_t words[] = { [VIEW_TOUCHED] = touched | stored,
				   [VIEW_STORED] = stored,
				   [VIEW_SEALING] = UINT64_MAX };

	view.header = xzalloc(view.bytes);
	*view.header = (struct view_header){ .layer = volume->layer,
					     .sealing = volume->sealing,
					     .image = IMAGE,
					     .tracked = volume->read_only ? 0 : BLOCKS,
					     .run_count = BLOCKS,
					     .object_shift = lowest_bit(BLOCK_BYTES),
					     .read_only = volume->read_only };
	view.runs = (void *)(view.header + 1);
	for (uint32_t block = 0; block < BLOCKS; block++)
		view.runs[block] = (struct run){ volume->inherited[block], block, block };
	for (unsigned bitmap = 0; bitmap < VIEW_BITMAP_COUNT; bitmap++) {
		view.bitmaps[bitmap] = (_Atomic uint64_t *)(view.runs + BLOCKS) + bitmap;
		*view.bitmaps[bitmap] = words[bitmap];
	}
	return view;
}

static void freeze(struct host *host, struct volume *volume)
{
	for (unsigned block = 0; block < BLOCKS; block++)
		history_copy(&volume->frozen[block], &volume->model[block]);
	clients_doubt(host, volume, volume->frozen);
	volume->is_frozen = true;
}

/* Makes the lease follow the record. */
static bool grant(struct host *host, struct volume *volume)
{
	struct xseg_lease *const lease = &host->world->leases[volume->lease];
	const struct view old = volume->view;
	uint8_t touched = 0, stored = 0;

	if (xseg_lease_layer(lease, xseg_lease_generation(lease)) == volume->layer)
		return true;
	if (volume->in_family && !volume->read_only &&
	    (!ask(host, volume, XSEG_LIST, XSEG_WHOLE, volume->layer, &touched) ||
	     !survey(host, volume->layer, &stored)))
		return false;
	if (volume->in_family)
		volume->view = make_view(volume, touched, stored);
	world_trace(host->world, "volume %s is leased to layer %" PRIx64, volume->name,
		    volume->layer);
	xseg_lease_advance(lease, volume->layer, volume->in_family, true);
	if (volume->sealing && !volume->is_frozen)
		freeze(host, volume);
	if (old.header && old.header->layer == volume->sealing)
		*volume->view.bitmaps[VIEW_SEALING] &= *old.bitmaps[VIEW_TOUCHED];
	free(old.header);
	return true;
}

bool volume_open(struct host *host, struct volume *volume)
{
	if (!grant(host, volume))
		return false;
	volume->state = VOLUME_OPEN;
	return true;
}

void volume_unlease(struct host *host, struct volume *volume)
{
	if (volume->state != VOLUME_OPEN && volume->state != VOLUME_CLOSING)
		return;
	xseg_lease_advance(&host->world->leases[volume->lease], 0, false, true);
	free(volume->view.header);
	volume->view = (struct view){ 0 };
	volume->state = VOLUME_CLOSED;
}

bool volume_close(struct host *host, struct volume *volume)
{
	const uint64_t deadline = host->step + PATIENCE;

	if (volume->state == VOLUME_OPEN)
		volume->state = VOLUME_CLOSING;
	for (; clients_collect(host, volume); host_step(host))
		require(host->step < deadline);
	volume_unlease(host, volume);
	return true;
}

static bool seal_finish(struct host *host, struct volume *volume)
{
	uint8_t objects;

	if (!volume_open(host, volume))
		return false;
	if (!volume->sealing)
		return true;
	const uint64_t step = host->step;

	if (!ask(host, volume, XSEG_FLUSH, XSEG_BARRIER, 0, NULL))
		return false;
	for (unsigned block = 0; block < BLOCKS; block++)
		history_flush(&volume->model[block], step);
	volume->barred = true;
	if (!survey(host, volume->sealing, &objects))
		return false;
	delete_others(host, volume->sealing, objects);
	if (!confirm(host, host->world->stores[0].incarnation))
		return false;
	*volume->view.bitmaps[VIEW_SEALING] &= objects;
	volume->view.header->sealed = true;
	if (!linger(host))
		return false;
	for_each_bit(block, objects)
		volume->inherited[block] = volume->sealing;
	volume->sealing = 0;
	volume->is_frozen = false;
	return true;
}

static struct volume *derive(struct host *host, const struct volume *source)
{
	struct volume *const volume = new_volume(host, source->layer);

	if (!volume)
		return NULL;
	volume->in_family = true;
	memcpy(volume->inherited, source->inherited, sizeof(volume->inherited));
	for (unsigned block = 0; block < BLOCKS; block++)
		history_reset(&volume->model[block], volume_stored(host, volume, block));
	return volume;
}

bool volume_snapshot(struct host *host, struct volume *volume)
{
	if (!seal_finish(host, volume))
		return false;
	volume->sealing = volume->layer;
	volume->layer = new_layer(host, volume->layer);
	volume->in_family = true;
	volume->barred = false;
	if (!linger(host) || !seal_finish(host, volume))
		return false;
	/* It is whole in the store alone. */
	for (unsigned block = 0; block < BLOCKS; block++) {
		const struct stored *const stored = find(host, volume->inherited[block], block);

		require_history(&volume->frozen[block], volume, block, 0, BLOCK_BYTES,
				stored ? stored->durable.bytes : host->zeros);
	}
	struct volume *const snapshot = derive(host, volume);

	if (snapshot)
		snapshot->read_only = true;
	return snapshot;
}

bool volume_clone(struct host *host, const struct volume *snapshot)
{
	const struct volume *const clone = derive(host, snapshot);

	for (unsigned block = 0; clone && block < BLOCKS; block++)
		require_history(&snapshot->model[block], clone, block, 0, BLOCK_BYTES,
				clone->model[block].start);
	return clone;
}

static bool destroy_layer(struct host *host, const struct volume *volume, uint64_t *layer)
{
	if (!*layer)
		return true;
	if (!ask(host, volume, XSEG_DROP, XSEG_ABANDON, *layer, NULL))
		return false;
	delete_others(host, *layer, 0);
	if (!confirm(host, host->world->stores[0].incarnation))
		return false;
	*layer = 0;
	return true;
}

bool volume_remove(struct host *host, struct volume *volume)
{
	volume_close(host, volume);
	volume->state = VOLUME_REMOVED;
	if (!destroy_layer(host, volume, &volume->layer) ||
	    !destroy_layer(host, volume, &volume->sealing))
		return false;
	volume->state = VOLUME_FREE;
	return true;
}

static const struct volume *writer_of(struct host *host, uint64_t layer)
{
	for_each_volume(volume, host) if (volume->state != VOLUME_FREE &&
					  (volume->layer == layer ||
					   volume->sealing == layer)) return volume;
	return NULL;
}

/* The indexes at which the volume needs what it inherits. The store first, as in collect.c. */
static bool find_needed(struct host *host, const struct volume *volume, uint8_t *needed)
{
	uint8_t unsettled = 0;

	*needed = volume->state == VOLUME_FREE ? 0 : UINT8_MAX;
	if (!*needed || volume->read_only || volume->sealing || !volume->layer)
		return true;
	const uint8_t stored = list(host, volume->layer);

	if (!linger(host) || !ask(host, volume, XSEG_LIST, 0, volume->layer, &unsettled))
		return false;
	*needed = (uint8_t)~stored | unsettled;
	return true;
}

static void collect_layer(struct host *host, uint64_t layer, const uint8_t *needed)
{
	uint8_t kept = 0;

	for (unsigned i = 0; i < VOLUMES; i++)
		for (unsigned block = 0; block < BLOCKS; block++)
			if (host->volumes[i].inherited[block] == layer)
				kept |= needed[i] & (uint8_t)bit_at(block);
	if (!writer_of(host, layer))
		delete_others(host, layer, kept);
}

bool volumes_collect(struct host *host)
{
	const uint64_t incarnation = host->world->stores[0].incarnation;
	uint8_t needed[VOLUMES];

	for (unsigned i = 0; i < VOLUMES; i++)
		if (!find_needed(host, &host->volumes[i], &needed[i]))
			return false;
	if (!confirm(host, incarnation))
		return false;
	for_each_volume(volume, host) if (volume->state == VOLUME_OPEN && !volume->read_only)
		xseg_lease_note_collection(&host->world->leases[volume->lease]);
	if (!linger(host))
		return false;
	for (uint64_t number = 2; number < host->layers + 2; number++) {
		collect_layer(host, number << 8 | PLAIN_KIN, needed);
		collect_layer(host, number << 8 | (IMAGE & XSEG_KIN_MASK), needed);
	}
	return confirm(host, incarnation);
}

void volumes_vet(void *context, const struct xseg_request *change)
{
	struct host *const host = context;
	const uint64_t layer = strtoull(change->name, NULL, 16);
	const struct volume *const volume = writer_of(host, layer);
	uint64_t block;

	if (change->store != XSEG_HOME_STORE || !volume ||
	    (layer == volume->sealing && volume->barred))
		ck_abort_msg("'%s' is changed, though its layer takes no changes", change->name);
	if (!xseg_block_index(change->name, &block))
		return;
	const bool exists = find(host, layer, (unsigned)block);
	const bool has_base = volume->inherited[block] ||
			      (volume->sealing && find(host, volume->sealing, (unsigned)block));

	if (change->op == XSEG_RENAME ? exists
				      : !exists && has_base && !(change->flags & XSEG_WHOLE))
		ck_abort_msg("'%s' is %s", change->name,
			     exists ? "copied twice" : "changed before it is copied");
}
