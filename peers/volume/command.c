#include "peers/volume/command.h"

#include <stdlib.h>
#include <string.h>

#include "peers/runtime/clock.h"

/* A client that has just been told to close may not have got round to it. */
#define HOLD_PATIENCE SECOND
#define HOLD_RETRY (10 * MILLISECOND)

int command_size(struct command *command, const char *key, uint64_t *size)
{
	const json_t *const value = json_object_get(command->arguments, key);

	if (!value)
		return 0;
	if (!json_is_integer(value) || json_integer_value(value) < 0)
		return error_set(&command->error, -EINVAL, "'%s' must be a number of bytes", key);
	*size = (uint64_t)json_integer_value(value);
	return 0;
}

bool command_switch(const struct command *command, const char *key)
{
	return json_is_true(json_object_get(command->arguments, key));
}

int command_hold(struct command *command)
{
	const uint64_t deadline = clock_now() + HOLD_PATIENCE;
	int hold;

	xassert(command->hold < 0);
	while ((hold = xseg_hold(command->host->segment, command->tag.major, true)) == -EBUSY &&
	       clock_now() < deadline)
		clock_sleep(HOLD_RETRY);
	if (hold == -EBUSY)
		return error_set(&command->error, hold,
				 "volume '%s' is in use; disconnect its clients first",
				 command->name);
	if (hold < 0)
		return error_with(&command->error, hold, "cannot lock volume '%s'", command->name);
	command->hold = hold;
	/* If the last client died, its requests must end before the command's own begin. */
	xseg_sweep(command->host->segment);
	return 0;
}

int command_no_volume(struct command *command)
{
	return error_set(&command->error, -ENOENT, "there is no volume '%s'", command->name);
}

int command_flow(struct command *command, enum xseg_op op, uint64_t timeout)
{
	struct errand errand = { BRIDGE_TO_CACHED, &command->tag, .request.op = (uint8_t)op };

	return bridge_run(&command->caller, &errand, 1, timeout);
}

int command_abandon(struct command *command, const struct layout *layout, uint64_t timeout)
{
	struct errand drop = { BRIDGE_TO_CACHED, &command->tag,
			       .request = { .op = XSEG_DROP, .flags = XSEG_ABANDON } };

	layout_name_prefix(layout, &drop.request);
	/* Without a layer to go by, everything of the flow in that store and namespace. */
	if (!layout->layer)
		xseg_request_name(&drop.request, "");
	return bridge_run(&command->caller, &drop, 1, timeout);
}

void names_add(struct names *names, const char *name)
{
	if (!names->count || is_power_of_two(names->count))
		names->items = xrealloc(names->items, 2 * names->count, sizeof(*names->items));
	names->items[names->count++] = xstrdup(name);
}

void names_destroy(struct names *names)
{
	for (size_t i = 0; i < names->count; i++)
		free(names->items[i]);
	free(names->items);
	*names = (struct names){ 0 };
}

int command_list_store(struct command *command, const struct xseg_request *prefix,
		       struct names *names)
{
	struct {
		uint64_t cursor;
		char names[BRIDGE_DATA_MOST - sizeof(uint64_t)];
	} page = { 0 };
	struct errand list = { XSEG_STORE_ENDPOINT, &command->tag, &page, .request = *prefix };

	list.request.op = XSEG_LIST;
	list.request.length = sizeof(page);
	do {
		int status = bridge_run(&command->caller, &list, 1, NEVER);

		if (!status &&
		    (list.value > sizeof(page.names) || (list.value && page.names[list.value - 1])))
			status = -EPROTO;
		if (status)
			return error_with(&command->error, status, "cannot list the store");
		for (size_t at = 0; at < list.value; at += strlen(page.names + at) + 1)
			names_add(names, page.names + at);
	} while (page.cursor);
	return 0;
}
