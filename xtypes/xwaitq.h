/* Jobs that wait for something, first come first served. One thread. */
#ifndef XTYPES_XWAITQ_H
#define XTYPES_XWAITQ_H

#include "xtypes/xworkq.h"

struct xwaitq {
	struct cds_list_head jobs;
};

static inline void xwaitq_init(struct xwaitq *queue)
{
	CDS_INIT_LIST_HEAD(&queue->jobs);
}

static inline bool xwaitq_empty(const struct xwaitq *queue)
{
	return queue->jobs.next == &queue->jobs;
}

static inline void xwaitq_add(struct xwaitq *queue, struct xwork *work)
{
	cds_list_add_tail(&work->link, &queue->jobs);
}

/* For a job that had its turn and could not use it. */
static inline void xwaitq_add_first(struct xwaitq *queue, struct xwork *work)
{
	cds_list_add(&work->link, &queue->jobs);
}

/* The job that has waited longest, which stays queued; or NULL. */
static inline struct xwork *xwaitq_first(const struct xwaitq *queue)
{
	return xwaitq_empty(queue) ? NULL : cds_list_entry(queue->jobs.next, struct xwork, link);
}

/* Runs every job through `runner`, once. Those that wait again are left for the next time. */
static inline void xwaitq_wake_all(struct xwaitq *queue, struct xworkq *runner)
{
	cds_list_splice(&queue->jobs, runner->jobs.prev);
	xwaitq_init(queue);
	xworkq_run(runner);
}

#endif
