/*
 * Stored objects are deleted at the store peer, not through `cached`: that needs no room in the
 * cache, and works whatever the flow's policy. It is safe because `cached` has nothing of the layer
 * left to write by then, and no client can give it more.
 */
#include "peers/volume/layer.h"

#include <stdlib.h>
#include <string.h>

enum {
	BATCH = 512,
	ATTEMPTS = 4,
};

/* Changes sent to the store peer, which are durable if all saw the incarnation of the flush. */
struct changes {
	struct command *command;
	struct errand errands[BATCH];
	size_t queued;
	uint64_t incarnation;
	bool any, uncertain;
	int status;
};

static void send_queued(struct changes *changes)
{
	if (!changes->status)
		changes->status = bridge_run(&changes->command->caller, changes->errands,
					     changes->queued, NEVER);
	for (size_t i = 0; i < changes->queued && !changes->status; i++) {
		const uint64_t incarnation = changes->errands[i].value;

		changes->uncertain |= changes->any && incarnation != changes->incarnation;
		changes->incarnation = incarnation;
		changes->any = true;
	}
	changes->queued = 0;
}

static struct xseg_request *queue(struct changes *changes, unsigned endpoint, enum xseg_op op)
{
	if (changes->queued == BATCH)
		send_queued(changes);
	struct errand *const errand = &changes->errands[changes->queued++];

	*errand = (struct errand){ endpoint, &changes->command->tag, .request.op = (uint8_t)op };
	return &errand->request;
}

/* Queues the zeroing of what follows `size` in the object where it falls, if anything does. */
static void queue_ragged_end(struct changes *changes, unsigned endpoint,
			     const struct layout *layout, uint64_t size)
{
	const uint32_t kept = (uint32_t)(size % layout->object_size);

	if (!kept)
		return;
	struct xseg_request *const request = queue(changes, endpoint, XSEG_ZERO);

	layout_name_object(layout, size / layout->object_size, request);
	request->offset = kept;
	request->length = layout->object_size - kept;
	request->flags = endpoint == BRIDGE_TO_CACHED ? XSEG_FUA | XSEG_NO_FILL : 0;
}

static int delete_once(struct changes *changes, const struct layout *layout, uint64_t size)
{
	const uint64_t first = div_round_up(size, layout->object_size);
	struct xseg_request prefix = { 0 };
	struct names names = { 0 };

	layout_name_prefix(layout, &prefix);
	const int status = command_list_store(changes->command, &prefix, &names);

	for (size_t i = 0; i < names.count && !status; i++) {
		const char *const name = names.items[i];

		if (!strncmp(name, prefix.name, XSEG_PREFIX_LENGTH) &&
		    strlen(name) <= XSEG_NAME_MAX &&
		    strtoull(name + XSEG_PREFIX_LENGTH, NULL, 16) >= first)
			xseg_request_name(queue(changes, XSEG_STORE_ENDPOINT, XSEG_DELETE), name);
	}
	names_destroy(&names);
	if (status)
		return status;
	queue_ragged_end(changes, XSEG_STORE_ENDPOINT, layout, size);
	send_queued(changes);
	queue(changes, XSEG_STORE_ENDPOINT, XSEG_FLUSH);
	send_queued(changes);
	if (changes->status)
		return error_with(&changes->command->error, changes->status,
				  "cannot delete data from the store");
	return 0;
}

/* Leaves the store with nothing of the layer from `size` on. */
static int delete_stored(struct command *command, const struct layout *layout, uint64_t size)
{
	for (unsigned attempt = 0; attempt < ATTEMPTS; attempt++) {
		struct changes *const changes = xzalloc(sizeof(*changes));

		changes->command = command;
		const int status = delete_once(changes, layout, size);
		const bool uncertain = changes->uncertain;

		free(changes);
		if (status || !uncertain)
			return status;
	}
	return error_set(&command->error, -EIO, "the store keeps restarting");
}

int layer_destroy(struct command *command, const struct layout *layout)
{
	const int status = command_abandon(command, layout, NEVER);

	if (status)
		return error_with(&command->error, status, "cannot discard cached data");
	return layout->layer ? delete_stored(command, layout, 0) : 0;
}

/* Whether any of the volume's classes is scratch. When in doubt, one is. */
static bool has_scratch(struct command *command)
{
	char text[BRIDGE_DATA_MOST] = "";
	struct errand list = { XSEG_CACHED_ENDPOINT, NULL, text,
			       .request = { .op = XSEG_CONTROL, .length = sizeof(text) } };

	format_into(text, sizeof(text), "{\"command\": \"list\", \"flow\": \"%s\"}", command->name);
	const size_t asked = list.request.offset = strlen(text);

	if (bridge_run(&command->caller, &list, 1, NEVER) || list.value > sizeof(text) - asked)
		return true;
	json_t *const answer = json_loadb(text + asked, list.value, 0, NULL);
	const json_t *const flows = json_object_get(answer, "items");
	bool found = !flows || json_object_get(answer, "next");

	for (size_t i = 0; i < json_array_size(flows); i++) {
		const json_t *const policy = json_object_get(json_array_get(flows, i), "policy");
		const char *const write = json_string_value(json_object_get(policy, "write"));

		found |= !write || !strcmp(write, "only");
	}
	json_decref(answer);
	return found;
}

/*
 * Abandoning goes by the start of a name. An index that starts with the digits of another is no
 * smaller than it, and every index from `first` on starts with one below 16 times `first`.
 */
static int forget_tail(struct command *command, const struct layout *layout, uint64_t former_size)
{
	const uint64_t first = div_round_up(layout->size, layout->object_size);
	const uint64_t end = min_u64(div_round_up(former_size, layout->object_size), 16 * first);
	struct changes *const changes = xzalloc(sizeof(*changes));

	changes->command = command;
	for (uint64_t index = first; index < end && !changes->status; index++) {
		struct xseg_request *const request = queue(changes, BRIDGE_TO_CACHED, XSEG_DROP);

		layout_name_object(layout, index, request);
		request->flags = XSEG_ABANDON;
	}
	queue_ragged_end(changes, BRIDGE_TO_CACHED, layout, layout->size);
	send_queued(changes);
	const int status = changes->status;

	free(changes);
	return status;
}

int layer_trim(struct command *command, const struct layout *layout, uint64_t former_size)
{
	if (delete_stored(command, layout, layout->size))
		return error_code(&command->error);
	/* A drop is one request however long the tail, but would take the rest's scratch data. */
	const int status = has_scratch(command) ? forget_tail(command, layout, former_size)
						: command_flow(command, XSEG_DROP, NEVER);

	return status ? error_with(&command->error, status, "cannot discard cached data") : 0;
}
