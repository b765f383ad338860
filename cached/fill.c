/*
 * A miss takes no bucket until its data has come, so a read never waits for room.
 *
 *   queued   adjacent misses of the same flow join it
 *   sent     other misses on its buckets wait for it
 *   landing  each waiting request takes what it needs from the buffer, caching it if it may and
 *            there is room; then what was fetched ahead is cached
 *
 * What the cache holds is always newer than the store's answer, so only invalid sectors are filled.
 * If newer data comes and goes while the fill is out, the answer for that bucket is stale: it is
 * not used, and whoever needs it fetches again.
 *
 * An unreachable store: waiting requests fetch again, until they time out. Another error: the fill
 * is tried a few times, and then fails the requests that asked for all of it. The rest fetch their
 * own buckets alone, so a bad sector fails no read but those of its bucket.
 */
#include "cached/fill.h"

#include <stdlib.h>
#include <string.h>

#include "cached/direct.h"
#include "cached/origin.h"
#include "cached/room.h"

#define CROWDED_FOR (100 * MILLISECOND)

#define for_each_fill(fill, object) cds_list_for_each_entry(fill, &(object)->fills, link)

static const struct errand_type fill_type;

static struct fill *fill_of(struct errand *errand)
{
	return container_of(errand, struct fill, errand);
}

static struct fill *create_fill(struct flow_object *flow_object, uint32_t window, uint64_t buckets,
				uint64_t keep, bool alone)
{
	struct fill *const fill = xzalloc(sizeof(*fill));

	xassert(!object_leans(flow_object->object));
	errand_init(&fill->errand, &fill_type, flow_object);
	fill->window = window;
	fill->buckets = buckets;
	fill->keep = keep & buckets;
	fill->alone = alone;
	cds_list_add(&fill->link, &flow_object->object->fills);
	errand_queue(&fill->errand);
	return fill;
}

static void destroy_fill(struct fill *fill)
{
	cds_list_del(&fill->link);
	errand_destroy(&fill->errand);
	free(fill);
}

static bool join_fill(const struct flow_object *flow_object, uint32_t window, uint64_t run,
		      uint64_t keep)
{
	struct fill *fill;

	for_each_fill(fill, flow_object->object) {
		if (!fill->sent && !fill->alone && !fill->stale && fill->window == window &&
		    fill->errand.flow_object == flow_object &&
		    (fill->buckets & (run << 1 | run >> 1))) {
			fill->buckets |= run;
			fill->keep |= keep & run;
			return true;
		}
	}
	return false;
}

static uint64_t lowest_run(uint64_t mask)
{
	return mask & ~(mask + (mask & -mask));
}

static void fetch(struct flow_object *flow_object, uint32_t window, uint64_t buckets, uint64_t keep,
		  bool alone)
{
	const struct fill *fill;

	for_each_fill(fill, flow_object->object) {
		if (fill->window == window && fill != flow_object->object->landing)
			buckets &= ~(fill->buckets & ~fill->stale);
	}
	for (uint64_t run; (run = lowest_run(buckets)); buckets &= ~run)
		if (alone || !join_fill(flow_object, window, run, keep))
			create_fill(flow_object, window, run, keep, alone);
}

static uint64_t window_bits(uint32_t window, uint64_t first, uint64_t end)
{
	const uint64_t base = (uint64_t)window * WINDOW_BUCKETS;

	return bit_range(excess(first, base), min_u64(excess(end, base), WINDOW_BUCKETS));
}

/* Those that are neither cached nor being changed in the store. */
static uint64_t worth_fetching(struct object *object, uint32_t window, uint64_t buckets)
{
	const struct xsparse_group *const cached = xsparse_group(&object->buckets, window);

	if (directs_overlap(object, window * WINDOW_BUCKETS, (window + 1) * WINDOW_BUCKETS))
		return 0;
	return buckets & ~(cached ? cached->present : 0);
}

/* The request's missing buckets, and the rest of the namespace's larger buckets that they are in.
 */
static uint64_t rounded_out(const struct request *request)
{
	const uint32_t unit = request->flow_object->part->terms.fetch_unit;
	const uint32_t object_size = request->job.request.object_size;
	uint64_t more = 0;

	if (unit == 1 || request->alone)
		return request->missing;
	for_each_bit(bucket, request->missing)
		more |= bit_range(round_down(bucket, unit), round_down(bucket, unit) + unit);
	if (object_size)
		more &= window_bits(request->window, 0, div_round_up(object_size, BUCKET_BYTES));
	return request->missing |
	       worth_fetching(request->flow_object->object, request->window, more);
}

void fill_await(struct request *request, bool keep)
{
	struct flow_object *const flow_object = request->flow_object;
	const uint64_t buckets = keep ? rounded_out(request) : request->missing;

	fetch(flow_object, request->window, buckets, buckets & ~request->missing, request->alone);
	request_wait(request, WAIT_FETCH, &flow_object->object->waiters);
}

void fill_ahead(struct flow_object *flow_object, uint32_t window, uint64_t buckets)
{
	buckets = worth_fetching(flow_object->object, window, buckets);
	if (buckets)
		fetch(flow_object, window, buckets, buckets, false);
}

static bool waits_for(const struct request *request, const struct fill *fill)
{
	return request->wait == WAIT_FETCH && request->window == fill->window &&
	       (request->missing & fill->buckets);
}

static bool is_needed(struct fill *fill)
{
	const struct object *const object = fill->errand.flow_object->object;
	struct request *request;

	cds_list_for_each_entry(request, &object->waiters.jobs, work.link) {
		if (waits_for(request, fill))
			return true;
	}
	return fill->keep;
}

static size_t wants(struct errand *errand)
{
	struct fill *const fill = fill_of(errand);

	if (is_needed(fill))
		return (size_t)count_bits(fill->buckets) * BUCKET_BYTES;
	destroy_fill(fill);
	return ERRAND_OVER;
}

static bool issue(struct errand *errand, struct transfer *transfer)
{
	struct fill *const fill = fill_of(errand);
	const uint32_t first = lowest_bit(fill->buckets);
	const uint64_t taken = bit_range(first, first + transfer->bytes / BUCKET_BYTES);

	if (fill->buckets & ~taken)
		create_fill(errand->flow_object, fill->window, fill->buckets & ~taken, fill->keep,
			    fill->alone)
			->stale = fill->stale;
	fill->buckets = taken;
	fill->sent = true;
	transfer->request.op = XSEG_READ;
	transfer->request.offset = fill->window * XSEG_WINDOW + (uint64_t)first * BUCKET_BYTES;
	transfer->request.length = (uint32_t)transfer->bytes;
	return false;
}

bool fill_offers(const struct object *object, uint32_t number, const char **data)
{
	const struct fill *const fill = object->landing;

	if (!fill || fill->window != number / WINDOW_BUCKETS ||
	    !(fill->buckets & ~fill->stale & bit_at(number)))
		return false;
	const size_t at =
		(size_t)(number % WINDOW_BUCKETS - lowest_bit(fill->buckets)) * BUCKET_BYTES;

	*data = at < fill->present ? fill->data + at : NULL;
	return true;
}

uint32_t fill_install(struct flow_object *flow_object, uint32_t number, const char *data)
{
	struct flow_part *const part = flow_object->part;
	uint32_t page;

	if (room_add_bucket(flow_object, number, &page) != ROOM_MADE) {
		part->crowded_until = part->shard->now + CROWDED_FOR;
		return NO_PAGE;
	}
	bucket_complete(flow_object->object, page, data);
	return page;
}

static void learn_size(struct object *object, const struct fill *fill, uint64_t offset)
{
	const uint64_t current = fill->buckets & ~fill->stale;

	if (!current || !fill->present)
		return;
	const uint64_t current_end =
		fill->window * XSEG_WINDOW + (highest_bit(current) + UINT64_C(1)) * BUCKET_BYTES;

	object->size = max_u64(object->size, min_u64(offset + fill->present, current_end));
}

static void land(struct fill *fill, const struct transfer *transfer, uint64_t present)
{
	struct flow_object *const flow_object = fill->errand.flow_object;
	struct object *const object = flow_object->object;
	const char *data;

	fill->data = transfer->data;
	fill->present = (uint32_t)min_u64(present, transfer->bytes);
	memset(transfer->data + fill->present, 0,
	       round_up(fill->present, BUCKET_BYTES) - fill->present);
	flow_count(flow_object->part, FLOW_FETCHED_BYTES, fill->present);
	learn_size(object, fill, transfer->request.offset);
	if (!fill->present)
		object->first_hole = (uint32_t)min_u64(object->first_hole,
						       transfer->request.offset / BUCKET_BYTES);
	object->landing = fill;
	object_wake(object);
	for_each_bit(bit, fill->keep & fill->buckets) {
		const uint32_t number = fill->window * WINDOW_BUCKETS + (uint32_t)bit;

		if (bucket_find(object, number) != NO_PAGE || !fill_offers(object, number, &data))
			continue;
		/* A volume's hole will be read in its turn, but a library object just ends. */
		if ((!data && object->space == XSEG_OBJECTS) ||
		    fill_install(flow_object, number, data) == NO_PAGE)
			break;
	}
	object->landing = NULL;
}

static bool asked_for_all(struct request *request, const void *argument)
{
	const struct fill *const fill = argument;

	if (!waits_for(request, fill))
		return false;
	request->alone = true;
	return !(fill->buckets & ~request->missing);
}

static void done(struct errand *errand, const struct transfer *transfer, int status, uint64_t value)
{
	struct fill *const fill = fill_of(errand);
	struct object *const object = errand->flow_object->object;

	if (!status) {
		land(fill, transfer, value);
		destroy_fill(fill);
		return;
	}
	fill->keep = 0;
	if (status != -ENOTCONN && ++fill->failures < FAILURES_REPORTED) {
		errand_queue(errand);
		return;
	}
	cds_list_del_init(&fill->link);
	if (status != -ENOTCONN)
		object_fail_waiters(object, status, asked_for_all, fill);
	object_wake(object);
	destroy_fill(fill);
}

static const struct errand_type fill_type = { TRAFFIC_CLIENT, wants, issue, done };

void fills_note_change(struct object *object, uint32_t number, bool was_dirty, bool gone)
{
	struct fill *fill;

	for_each_fill(fill, object) {
		if (!fill->sent || fill->window != number / WINDOW_BUCKETS)
			continue;
		if (was_dirty)
			fill->changed |= bit_at(number);
		if (gone)
			fill->stale |= fill->changed & bit_at(number);
	}
}

void fills_spoil(struct object *object, uint32_t first, uint32_t end)
{
	struct fill *fill;

	for_each_fill(fill, object)
		fill->stale |= window_bits(fill->window, first, end);
}

void fills_disown(const struct flow_object *flow_object)
{
	struct fill *fill;

	for_each_fill(fill, flow_object->object) {
		if (fill->errand.flow_object == flow_object)
			fill->keep = 0;
	}
}
