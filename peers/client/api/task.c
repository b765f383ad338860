/*
 * A started task is ready. At its turn it sends one request and, if it has more, goes to the back.
 * It ends when it has nothing more to send and all its requests have been answered.
 *
 * After a failure it sends no more, but still awaits its replies: they may write to the caller's
 * buffer. One that needs a buffer from an empty reserve is starved until another gives one back.
 */
#include "peers/client/api/task.h"

#include <string.h>

void tasks_create(struct flowcache *connection, unsigned count)
{
	CDS_INIT_LIST_HEAD(&connection->spare);
	CDS_INIT_LIST_HEAD(&connection->ready);
	CDS_INIT_LIST_HEAD(&connection->starved);
	connection->tasks = xzalloc(count * sizeof(*connection->tasks));
	for (unsigned i = 0; i < count; i++)
		cds_list_add_tail(&connection->tasks[i].link, &connection->spare);
}

static void enqueue(struct task *task, struct cds_list_head *list)
{
	cds_list_add_tail(&task->link, list);
	task->queued = true;
}

static void dequeue(struct task *task)
{
	cds_list_del(&task->link);
	task->queued = false;
}

static bool obtain_loan(struct task *task)
{
	size_t bytes = task->loan_bytes;

	if (!task->loan)
		task->loan = xarena_take(&task->connection->reserve, bytes, &bytes);
	return task->loan != NULL;
}

void task_borrow(struct task *task, size_t bytes)
{
	struct flowcache *const connection = task->connection;

	task->loan_bytes = bytes;
	if (!task->loan)
		return;
	xarena_give(&connection->reserve, task->loan);
	task->loan = NULL;
	cds_list_splice(&connection->starved, &connection->ready);
	CDS_INIT_LIST_HEAD(&connection->starved);
}

void tasks_send(struct flowcache *connection)
{
	while (!cds_list_empty(&connection->ready) &&
	       xseg_port_free_slots(connection->client.port)) {
		struct task *const task = cds_list_entry(connection->ready.next, struct task, link);

		dequeue(task);
		if (unlikely(task->loan_bytes) && !obtain_loan(task)) {
			enqueue(task, &connection->starved);
			continue;
		}
		task->unanswered++;
		if (task->kind->send(task))
			enqueue(task, &connection->ready);
	}
}

void task_give_back(struct task *task)
{
	disk_io_end(&task->io);
	if (unlikely(task->loan))
		task_borrow(task, 0);
	if (task->handle)
		task->handle->tasks--;
	task->connection->outstanding--;
	cds_list_add(&task->link, &task->connection->spare);
}

static int explain(const struct task_kind *kind, int status)
{
	const char *const cause = status == -ESHUTDOWN ? "the instance has been shut down"
				  : status == -ENODATA ? "the data is not in the cache"
				  : status == -ENOENT  ? "there is no such object"
						       : NULL;

	if (cause)
		return error_set(last_error(), status, "cannot %s: %s", kind->verb, cause);
	return error_with(last_error(), status, "cannot %s", kind->verb);
}

static void finish(struct task *task)
{
	flowcache_done_fn *const done = task->done;
	void *const context = task->context;
	const int64_t result = task->status ? task->status : task->result;

	if (unlikely(task->status) && !task->explained)
		explain(task->kind, task->status);
	task->connection->completed++;
	/* First, so that the callback can make another request or close the handle. */
	task_give_back(task);
	done(context, result);
}

void task_reply(void *context, int status, uint64_t value)
{
	struct task *const task = context;
	struct flowcache *const connection = task->connection;

	task->value = value;
	if (unlikely(status) && !task->status) {
		task->status = status;
		if (task->queued)
			dequeue(task);
	}
	if (!--task->unanswered && !task->queued) {
		if (task->kind->proceed && task->kind->proceed(task))
			enqueue(task, &connection->ready);
		else
			finish(task);
	}
	tasks_send(connection);
}

bool task_send_nothing(struct task *task)
{
	struct client *const client = &task->connection->client;

	client_send_to(client, client_begin(client, XSEG_PING, NULL, task_reply, task),
		       XSEG_FIRST_WORKER);
	return false;
}

static int check_options(const struct task_kind *kind, const struct flowcache_options *options)
{
	if ((options->flags & ~(kind->options & ~TASK_EXPIRY)) ||
	    (options->expiry_ms && !(kind->options & TASK_EXPIRY)))
		return error_set(last_error(), -EINVAL,
				 "cannot %s: an option does not apply to that", kind->verb);
	if ((options->flags & FLOWCACHE_NO_FILL) && options->expiry_ms)
		return error_set(last_error(), -EINVAL,
				 "cannot %s: what is not cached cannot expire", kind->verb);
	return 0;
}

static uint16_t request_flags(uint32_t flags)
{
	return (uint16_t)((flags & FLOWCACHE_FUA ? XSEG_FUA : 0) |
			  (flags & FLOWCACHE_NO_FILL ? XSEG_NO_FILL : 0) |
			  (flags & FLOWCACHE_CACHE_ONLY ? XSEG_CACHE_ONLY : 0) |
			  (flags & FLOWCACHE_NO_HOLE ? XSEG_NO_HOLE : 0));
}

static int admit(struct handle *handle, const struct task_kind *kind, bool blocking)
{
	struct flowcache *const connection = handle->connection;

	if (blocking) {
		if (connection_check_may_wait(connection))
			return -EDEADLK;
		/* The callbacks that run meanwhile must not close the handle. */
		handle->tasks++;
		while (cds_list_empty(&connection->spare))
			flowcache_wait(connection, -1);
		handle->tasks--;
	}
	const int broken = xseg_port_broken(connection->client.port);

	if (unlikely(broken))
		return explain(kind, broken);
	if (cds_list_empty(&connection->spare))
		return error_set(last_error(), -EAGAIN, "too many requests are outstanding");
	return 0;
}

int task_take(struct handle *handle, const struct task_kind *kind,
	      const struct flowcache_options *options, flowcache_done_fn *done, void *context,
	      struct task **task)
{
	struct flowcache *const connection = handle->connection;

	if ((options && check_options(kind, options)) || admit(handle, kind, !done))
		return error_code(last_error());
	struct task *const taken = cds_list_entry(connection->spare.next, struct task, link);

	cds_list_del(&taken->link);
	memset(taken, 0, offsetof(struct task, opened));
	taken->kind = kind;
	taken->connection = connection;
	taken->handle = handle;
	taken->done = done;
	taken->context = context;
	if (options) {
		taken->io.flags = request_flags(options->flags);
		taken->io.expiry_ms = options->expiry_ms;
	}
	handle->tasks++;
	connection->outstanding++;
	*task = taken;
	return 0;
}

static void submit(struct task *task)
{
	struct flowcache *const connection = task->connection;

	enqueue(task, &connection->ready);
	tasks_send(connection);
	if (!connection->delivering)
		xseg_port_publish(connection->client.port);
}

struct outcome {
	bool known;
	int64_t result;
	struct error error; /* kept from the callbacks that may run after this one */
};

static void note_outcome(void *context, int64_t result)
{
	struct outcome *const outcome = context;

	outcome->known = true;
	outcome->result = result;
	if (result < 0)
		outcome->error = *last_error();
}

static int64_t run_to_end(struct task *task)
{
	struct flowcache *const connection = task->connection;
	struct outcome outcome;

	outcome.known = false;
	task->done = note_outcome;
	task->context = &outcome;
	submit(task);
	while (!outcome.known)
		flowcache_wait(connection, -1);
	if (outcome.result < 0)
		*last_error() = outcome.error;
	return outcome.result;
}

int64_t task_start(struct task *task)
{
	if (!task->done)
		return run_to_end(task);
	submit(task);
	return 0;
}
