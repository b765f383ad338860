#include "peers/volume/batch.h"

#include <stdlib.h>

enum {
	ERRANDS = 512
};

struct batch {
	struct command *command;
	batch_reply_fn *reply;
	void *context;
	int status;
	size_t queued;
	struct errand errands[ERRANDS];
};

struct batch *batch_begin(struct command *command, batch_reply_fn *reply, void *context)
{
	struct batch *const batch = xzalloc(sizeof(*batch));

	batch->command = command;
	batch->reply = reply;
	batch->context = context;
	return batch;
}

static void send_queued(struct batch *batch)
{
	if (!batch->status)
		bridge_run(&batch->command->caller, batch->errands, batch->queued, NEVER);
	for (size_t i = 0; i < batch->queued && !batch->status; i++)
		batch->status = batch->reply ? batch->reply(batch->context, &batch->errands[i])
					     : batch->errands[i].status;
	batch->queued = 0;
}

struct errand *batch_add(struct batch *batch, unsigned endpoint)
{
	if (batch->queued == ERRANDS)
		send_queued(batch);
	struct errand *const errand = &batch->errands[batch->queued++];

	*errand = (struct errand){ .endpoint = endpoint, .tag = &batch->command->tag };
	return errand;
}

int batch_end(struct batch *batch)
{
	send_queued(batch);
	const int status = batch->status;

	free(batch);
	return status;
}
