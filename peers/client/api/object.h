/* What the object API's requests and its copies share. */
#ifndef PEERS_CLIENT_API_OBJECT_H
#define PEERS_CLIENT_API_OBJECT_H

#include "peers/client/api/task.h"

struct flowcache_flow {
	struct handle handle;
	struct flow_tag tag;
};

/* Fails with -EINVAL or -ENAMETOOLONG. */
int object_check_name(const char *name);

/* As task_take(), on a flow, with the object's name checked and in the task. */
int object_task_take(struct flowcache_flow *flow, const struct task_kind *kind, const char *name,
		     const struct flowcache_options *options, flowcache_done_fn *done,
		     void *context, struct task **task);

/* For a task's `send`: begins a request of the task's flow for an object. */
struct xseg_request *object_begin(struct task *task, enum xseg_op op, const char *name);

#endif
