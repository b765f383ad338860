/*
 * A task is one request of the library's caller. It becomes any number of requests on the rings,
 * each sent only when there is a slot for it, and tasks take turns at the slots.
 */
#ifndef PEERS_CLIENT_API_TASK_H
#define PEERS_CLIENT_API_TASK_H

#include "peers/client/api/connection.h"
#include "peers/client/disk.h"

struct task;

/* Not a flag of the API: stands for a non-zero expiry_ms among the options that a kind takes. */
#define TASK_EXPIRY (UINT32_C(1) << 31)
#define TASK_READ_OPTIONS (FLOWCACHE_NO_FILL | FLOWCACHE_CACHE_ONLY | TASK_EXPIRY)
#define TASK_WRITE_OPTIONS (FLOWCACHE_FUA | FLOWCACHE_NO_FILL | TASK_EXPIRY)

struct task_kind {
	const char *verb; /* "read the volume" */
	uint32_t options; /* those that apply */
	/*
	 * Sends the next request, for which a slot is free, with task_reply() and the task as its
	 * context. Returns whether another can follow without waiting for the reply.
	 */
	bool (*send)(struct task *task);
	/*
	 * Optional, for a task of several steps. Called when all that was sent has been answered.
	 * Returns true to send again; else the task ends with its status.
	 */
	bool (*proceed)(struct task *task);
};

struct task {
	struct cds_list_head link;
	const struct task_kind *kind;
	struct flowcache *connection;
	struct handle *handle;
	flowcache_done_fn *done;
	void *context;
	unsigned unanswered;
	bool queued;
	bool explained; /* last_error() has the words for its failure already */
	int status;	/* the first failure */
	uint64_t value; /* of the last reply */
	int64_t result; /* on success */
	struct disk_io io;
	char *data;
	/* Its `send` waits for a buffer of this size from the reserve, held until the task ends. */
	size_t loan_bytes;
	char *loan;
	/* The rest is not cleared for a new task. */
	union {
		struct flowcache_volume **opened;
		struct {
			unsigned step;
			bool renaming;
			uint64_t size;
		} copy;
	};
	char name[XSEG_NAME_MAX + 1], source[XSEG_NAME_MAX + 1];
};

void tasks_create(struct flowcache *connection, unsigned count);
/* Sends what there are slots for. The caller publishes. */
void tasks_send(struct flowcache *connection);

/*
 * Takes a spare task, with the options in its io.flags and io.expiry_ms. Fill in the rest, then
 * start it, or give it back. Starting returns what the public function does.
 */
int task_take(struct handle *handle, const struct task_kind *kind,
	      const struct flowcache_options *options, flowcache_done_fn *done, void *context,
	      struct task **task);
int64_t task_start(struct task *task);
void task_give_back(struct task *task);

xseg_reply_fn task_reply;
/* A `send` for a request of no bytes, which completes as any other does. */
bool task_send_nothing(struct task *task);
/* For `proceed`: gives the loan back, and asks for one of another size. */
void task_borrow(struct task *task, size_t bytes);

#endif
