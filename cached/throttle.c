/*
 * Each throttle is one shared number: the time by which it will have paid for all that it has let
 * through. A request goes when that is close enough, and then adds its own cost, however large.
 */
#include "cached/throttle.h"

/* How far a flow may run ahead of its rate, to make up for timers that fire late. */
#define BURST (20 * MILLISECOND)

static uint64_t free_at(const struct account *account, const struct bounds *bounds)
{
	return excess(max_u64(bounds->iops == POLICY_NONE ? 0 : account->requests_paid,
			      bounds->bandwidth == POLICY_NONE ? 0 : account->bytes_paid),
		      BURST);
}

static void pay(_Atomic uint64_t *paid, uint64_t now, uint64_t amount, uint64_t rate)
{
	uint64_t before = *paid;

	while (rate != POLICY_NONE && amount &&
	       !atomic_compare_exchange_weak(paid, &before,
					     max_u64(before, now) + amount * SECOND / rate))
		;
}

static void charge(struct account *account, const struct bounds *bounds,
		   const struct request *request)
{
	const struct xseg_request *const asked = &request->job.request;
	const bool moves_data = asked->op == XSEG_READ || asked->op == XSEG_WRITE ||
				asked->op == XSEG_APPEND || asked->op == XSEG_PREFETCH;

	pay(&account->requests_paid, request->shard->now, !(asked->flags & XSEG_CONTINUED),
	    bounds->iops);
	pay(&account->bytes_paid, request->shard->now, moves_data ? asked->length : 0,
	    bounds->bandwidth);
}

static bool try_to_pass(const struct flow_part *part, const struct request *request)
{
	struct account *const own = &part->minor->account;
	struct account *const resource = &part->minor->major->account;
	const uint64_t time =
		max_u64(free_at(own, &part->terms.own), free_at(resource, &part->terms.resource));

	if (time > part->shard->now) {
		shard_run_by(part->shard, time);
		return false;
	}
	charge(own, &part->terms.own, request);
	charge(resource, &part->terms.resource, request);
	return true;
}

bool throttle_admit(struct request *request)
{
	struct flow_part *const part = request->flow_object->part;
	const struct xseg_request *const asked = &request->job.request;

	if (asked->op == XSEG_INFO || asked->op == XSEG_FLUSH ||
	    (asked->flags & XSEG_SPECULATIVE) ||
	    (xwaitq_empty(&part->throttle_waiters) && try_to_pass(part, request)))
		return true;
	request_wait(request, WAIT_THROTTLE, &part->throttle_waiters);
	if (cds_list_empty(&part->throttled_link))
		cds_list_add_tail(&part->throttled_link, &part->shard->throttled);
	return false;
}

/* One request at a turn, so that the classes of a resource share its throttle. */
void throttles_release(struct shard *shard)
{
	CDS_LIST_HEAD(stuck);

	while (!cds_list_empty(&shard->throttled)) {
		struct flow_part *const part =
			cds_list_entry(shard->throttled.next, struct flow_part, throttled_link);
		struct xwork *const first = xwaitq_first(&part->throttle_waiters);

		cds_list_del_init(&part->throttled_link);
		if (!first)
			continue;
		const bool passes = xseg_withdrawn(request_of(first)->job.slot) ||
				    try_to_pass(part, request_of(first));

		cds_list_add_tail(&part->throttled_link, passes ? &shard->throttled : &stuck);
		if (passes) {
			xwork_cancel(first);
			request_resume(request_of(first));
		}
	}
	cds_list_splice(&stuck, &shard->throttled);
}
