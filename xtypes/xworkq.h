/*
 * A work queue runs the jobs for one structure in order, one at a time. A job that is added while
 * another runs waits for it to return, so none ever finds the structure half changed. One thread.
 */
#ifndef XTYPES_XWORKQ_H
#define XTYPES_XWORKQ_H

#include <urcu/list.h>

#include "xtypes/base.h"

struct xwork {
	void (*run)(struct xwork *work);
	struct cds_list_head link; /* in a work queue or a wait queue; else linked to itself */
};

struct xworkq {
	struct cds_list_head jobs;
	bool running;
};

static inline void xwork_init(struct xwork *work, void (*run)(struct xwork *))
{
	work->run = run;
	CDS_INIT_LIST_HEAD(&work->link);
}

/* Takes the job out of whatever queue it is in, if any. */
static inline void xwork_cancel(struct xwork *work)
{
	cds_list_del_init(&work->link);
}

static inline void xworkq_init(struct xworkq *queue)
{
	CDS_INIT_LIST_HEAD(&queue->jobs);
	queue->running = false;
}

/* Runs what is queued, unless a caller further up the stack is doing so. */
static inline void xworkq_run(struct xworkq *queue)
{
	if (queue->running)
		return;
	queue->running = true;
	while (!cds_list_empty(&queue->jobs)) {
		struct xwork *const work = cds_list_entry(queue->jobs.next, struct xwork, link);

		xwork_cancel(work);
		work->run(work);
	}
	queue->running = false;
}

/* The queue must outlive the job, which has usually run by the time this returns. */
static inline void xworkq_add(struct xworkq *queue, struct xwork *work)
{
	cds_list_add_tail(&work->link, &queue->jobs);
	xworkq_run(queue);
}

#endif
