#include "peers/volume/tender.h"

#include <stdlib.h>
#include <string.h>

#include "peers/client/view.h"
#include "peers/runtime/clock.h"
#include "peers/runtime/log.h"
#include "peers/volume/collect.h"
#include "peers/volume/leases.h"
#include "peers/volume/seal.h"
#include "xseg/lease.h"

/* While a lease lasts, its volume opens without its layer being listed. */
#define LEASE_LINGER (600 * SECOND)
#define FAILURE_REST (60 * SECOND)

enum {
	/* An object is marked as touched before `cached` has it, so one round may be too early. */
	ROUNDS_AFTER_CHANGE = 2
};

/* What was last seen of a lease. */
struct note {
	uint64_t layer, touched;
	uint64_t last_look, rests_until;
	unsigned rounds_due;
	uint16_t collections;
};

struct tender {
	struct indexes collected; /* families, in this round */
	bool more_to_come;	  /* in any of them */
	struct note notes[XSEG_LEASES];
};

struct tender *tender_create(void)
{
	return xzalloc(sizeof(struct tender));
}

void tender_destroy(struct tender *tender)
{
	free(tender);
}

static int tend_volume(struct tender *tender, struct command *command)
{
	struct map map;
	bool more = false;

	if (command_lock_name(command, 0) || map_read(command, &map))
		return error_code(&command->error);
	if (map.state != MAP_READY)
		return 0;
	if (seal_resume(command, &map))
		return error_code(&command->error);
	command_release(command);
	if (!map.manifest || indexes_have(&tender->collected, map.family))
		return 0;
	indexes_add(&tender->collected, map.family);
	indexes_sort(&tender->collected);
	const int status = collect(command, map.family, &more);

	tender->more_to_come |= more;
	return status;
}

static uint64_t count_touched(const struct view *view)
{
	uint64_t count = 0;

	for (size_t word = 0; word < view_words(view->header); word++)
		count += count_bits(view->bitmaps[VIEW_TOUCHED][word]);
	return count;
}

/* Notes any change to the lease's view. Returns whether the command has been turned to it. */
static bool inspect(struct command *command, uint64_t layer, uint16_t collections,
		    struct note *note)
{
	char name[XSEG_RESOURCE_MAX + 1] = "";
	struct view view = { 0 };

	if (view_open(&view, command->host->segment, layer))
		return false;
	const uint64_t touched = count_touched(&view);

	if (!view.header->read_only &&
	    (layer != note->layer || touched != note->touched || collections != note->collections))
		note->rounds_due = ROUNDS_AFTER_CHANGE;
	note->layer = layer;
	note->touched = touched;
	note->collections = collections;
	memcpy(name, view.header->volume, XSEG_RESOURCE_MAX);
	view_close(&view);
	return !flow_tag_init(&command->tag, name, xseg_space_names[XSEG_BLOCKS], &command->error);
}

static void tend_lease(struct tender *tender, struct command *command, struct xseg_lease *lease,
		       struct note *note)
{
	const uint32_t generation = xseg_lease_generation(lease);
	const uint64_t now = clock_now();

	if (!xseg_generation_has_view(generation))
		return;
	if (inspect(command, xseg_lease_layer(lease, generation), xseg_lease_collections(lease),
		    note) &&
	    note->rounds_due) {
		const int status = now < note->rests_until ? -EBUSY : tend_volume(tender, command);

		command_release(command);
		note->last_look = now;
		if (!status && !tender->more_to_come) {
			note->rounds_due--;
		} else if (status && status != -EBUSY && status != -ESHUTDOWN) {
			log_warning("cannot tidy up after volume %s: %s", command->name,
				    command->error.text);
			note->rests_until = now + FAILURE_REST;
		}
	} else if (now - note->last_look > LEASE_LINGER) {
		if (note->last_look)
			leases_reclaim(command, lease);
		note->last_look = now;
	}
}

void tender_round(struct tender *tender, struct command *command)
{
	struct xseg_lease *const leases = xseg_leases(command->host->segment);

	tender->more_to_come = false;
	for (unsigned number = 1; number < XSEG_LEASES; number++)
		tend_lease(tender, command, &leases[number], &tender->notes[number]);
	indexes_destroy(&tender->collected);
}
