/*
 * Copy and rename. Source and target may belong to different workers, so the library joins them.
 *
 * Normally the source is flushed and the store copies it:
 *
 *     FLUSH_SOURCE, COPY
 *
 * Scratch data never reaches the store. If the source holds some, or the flow writes nothing else,
 * the bytes pass through the cache instead:
 *
 *     MEASURE, CLEAR, (READ, WRITE)..., FLUSH_TARGET if it must be durable
 *
 * A rename ends with DELETE_SOURCE, once the target is durable. Onto itself, either is MEASURE
 * alone. A failure ends the task at that step; none before CLEAR has touched the target.
 */
#include <string.h>

#include "peers/client/api/object.h"

#define CHUNK (64 * KIB)

enum step {
	FLUSH_SOURCE,
	COPY,
	MEASURE,
	CLEAR,
	READ,
	WRITE,
	FLUSH_TARGET,
	DELETE_SOURCE,
	FINISHED
};

static const struct {
	enum xseg_op op;
	bool on_source;
} steps[FINISHED] = {
	[FLUSH_SOURCE] = { XSEG_FLUSH, true },	[COPY] = { XSEG_COPY, false },
	[MEASURE] = { XSEG_INFO, true },	[CLEAR] = { XSEG_DELETE, false },
	[READ] = { XSEG_READ, true },		[WRITE] = { XSEG_WRITE, false },
	[FLUSH_TARGET] = { XSEG_FLUSH, false }, [DELETE_SOURCE] = { XSEG_DELETE, true },
};

static uint64_t chunk_length(const struct task *task)
{
	return min_u64(task->copy.size - task->io.offset, CHUNK);
}

static bool must_be_durable(const struct task *task)
{
	return task->copy.renaming || (task->io.flags & XSEG_FUA);
}

static bool send_step(struct task *task)
{
	struct client *const client = &task->connection->client;
	const enum step step = task->copy.step;
	struct xseg_request *const request = object_begin(
		task, steps[step].op, steps[step].on_source ? task->source : task->name);

	if (step == COPY) {
		const size_t length = strlen(task->source);

		memcpy(task->loan, task->source, length + 1);
		client_set_buffer(client, request, task->loan, length);
		request->flags = must_be_durable(task) ? XSEG_FUA : 0;
	} else if (step == READ || step == WRITE) {
		client_set_buffer(client, request, task->loan, chunk_length(task));
		request->offset = task->io.offset;
		request->flags = step == READ ? XSEG_NO_FILL : 0;
	} else if (step == DELETE_SOURCE) {
		request->flags = task->io.flags;
	}
	client_send(client, request);
	return false;
}

static enum step after_copying(const struct task *task)
{
	return task->copy.renaming ? DELETE_SOURCE : FINISHED;
}

static enum step next_chunk(struct task *task, uint64_t passed)
{
	task->io.offset += passed;
	if (task->io.offset < task->copy.size)
		return READ;
	return must_be_durable(task) ? FLUSH_TARGET : FINISHED;
}

/* A hole stays a hole, except at the end, where the write gives the target its size. */
static bool chunk_can_be_skipped(const struct task *task)
{
	return task->io.offset + CHUNK < task->copy.size && all_zeros(task->loan, CHUNK);
}

static enum step step_after(struct task *task)
{
	switch ((enum step)task->copy.step) {
	case FLUSH_SOURCE:
		return task->value == 1 ? MEASURE : COPY;
	case MEASURE:
		task->copy.size = task->value;
		return strcmp(task->source, task->name) != 0 ? CLEAR : FINISHED;
	case CLEAR:
		return next_chunk(task, 0);
	case READ:
		return chunk_can_be_skipped(task) ? next_chunk(task, CHUNK) : WRITE;
	case WRITE:
		return next_chunk(task, chunk_length(task));
	case COPY:
	case FLUSH_TARGET:
		return after_copying(task);
	default:
		return FINISHED;
	}
}

static bool proceed(struct task *task)
{
	if (task->copy.step == COPY && task->status == -EOPNOTSUPP) {
		task->status = 0;
		task->copy.step = MEASURE;
	} else {
		task->copy.step = task->status ? FINISHED : step_after(task);
	}
	if (task->copy.step != WRITE)
		task_borrow(task, task->copy.step == READ   ? CHUNK
				  : task->copy.step == COPY ? sizeof(task->source)
							    : 0);
	return task->copy.step != FINISHED;
}

static int64_t start(struct flowcache_flow *flow, bool renaming, const char *source,
		     const char *target, const struct flowcache_options *options,
		     flowcache_done_fn *done, void *context)
{
	static const struct task_kind kinds[] = {
		{ "copy the object", FLOWCACHE_FUA, send_step, proceed },
		{ "rename the object", FLOWCACHE_FUA, send_step, proceed },
	};
	struct task *task;

	if (object_check_name(source) ||
	    object_task_take(flow, &kinds[renaming], target, options, done, context, &task))
		return error_code(last_error());
	memcpy(task->source, source, strlen(source) + 1);
	task->copy.renaming = renaming;
	task->copy.step = strcmp(source, target) != 0 ? FLUSH_SOURCE : MEASURE;
	return task_start(task);
}

int64_t flowcache_object_copy(struct flowcache_flow *flow, const char *source, const char *target,
			      const struct flowcache_options *options, flowcache_done_fn *done,
			      void *context)
{
	return start(flow, false, source, target, options, done, context);
}

int64_t flowcache_object_rename(struct flowcache_flow *flow, const char *source, const char *target,
				const struct flowcache_options *options, flowcache_done_fn *done,
				void *context)
{
	return start(flow, true, source, target, options, done, context);
}
