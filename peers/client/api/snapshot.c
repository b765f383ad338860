/* The snapshot request: a control command, as peers/runtime/control.h describes them. */
#include <string.h>

#include "peers/client/api/volume.h"

/* For the command, and behind it the answer or the text of an error. */
#define EXCHANGE_BYTES (16 * KIB)

/* No valid name has a character that JSON would escape. */
static bool send_snapshot(struct task *task)
{
	struct client *const client = &task->connection->client;
	struct xseg_request *const request =
		client_begin(client, XSEG_CONTROL, NULL, task_reply, task);

	format_into(task->loan, EXCHANGE_BYTES,
		    "{\"command\":\"snapshot\",\"name\":\"%s\",\"snapshot\":\"%s\"}",
		    volume_of(task->handle)->disk.tag.names.resource, task->name);
	task->data = strchr(task->loan, '\0');
	client_set_buffer(client, request, task->loan, EXCHANGE_BYTES);
	request->offset = (uint64_t)(task->data - task->loan);
	client_send_to(client, request, XSEG_VOLUME_ENDPOINT);
	return false;
}

static bool finish_snapshot(struct task *task)
{
	task->explained = task->status && task->value;
	if (task->explained) {
		const size_t room = EXCHANGE_BYTES - (size_t)(task->data - task->loan);

		(void)error_set(last_error(), task->status, "%.*s", (int)min_u64(task->value, room),
				task->data);
	}
	return false;
}

int64_t flowcache_volume_snapshot(struct flowcache_volume *volume, const char *name,
				  flowcache_done_fn *done, void *context)
{
	static const struct task_kind kind = { "snapshot the volume", 0, send_snapshot,
					       finish_snapshot };
	struct flow_tag snapshot;
	struct task *task;

	if (flow_tag_init(&snapshot, name ? name : "", xseg_space_names[XSEG_BLOCKS],
			  last_error()) ||
	    task_take(&volume->handle, &kind, NULL, done, context, &task))
		return error_code(last_error());
	format_into(task->name, sizeof(task->name), "%s", snapshot.names.resource);
	task->loan_bytes = EXCHANGE_BYTES;
	return task_start(task);
}
