/* Reads and prefetches: copy what is cached, fetch the rest, and read ahead of a stream. */
#include <string.h>

#include "cached/direct.h"
#include "cached/fill.h"
#include "cached/origin.h"

#define AUTO_WINDOW_LEAST (32 * KIB)
#define AUTO_WINDOW_MOST (2 * MIB)
/* A stream is believed once it has run for two requests, or for this long. */
#define CONVINCING_RUN (128 * KIB)

/* Data fetched ahead must survive until it is read, beside other streams' and under probation. */
enum {
	/* Sealing keeps real chains to three. */
	DESCENTS_MOST = 8,
	AUTO_WINDOWS_IN_FLOW = 32,
	FIXED_WINDOWS_IN_FLOW = 2
};

static uint64_t readahead_window(const struct request *request)
{
	const struct flow_part *const part = request->flow_object->part;
	const struct pool *const pool = part->shard->pool;
	const uint64_t run = request->job.request.run_kib * KIB;
	const uint64_t room =
		min_u64(part->terms.hold,
			part->minor->account.usage.used + excess(pool_capacity(pool), pool->used)) *
		BUCKET_BYTES;

	if (run < min_u64(2 * (uint64_t)request->job.request.length, CONVINCING_RUN) ||
	    part->shard->now < part->crowded_until || request->alone)
		return 0;
	if (part->terms.readahead != POLICY_READAHEAD_AUTO)
		return min_u64(part->terms.readahead, room / FIXED_WINDOWS_IN_FLOW);
	return min_u64(min_u64(max_u64(4 * run, AUTO_WINDOW_LEAST), AUTO_WINDOW_MOST),
		       room / AUTO_WINDOWS_IN_FLOW);
}

/* The window moves in steps of a quarter or so, which keeps fetches large and most hits cheap. */
static void read_ahead(const struct request *request, bool missed)
{
	const struct xseg_request *const asked = &request->job.request;
	const uint64_t window = readahead_window(request);

	if (window < BUCKET_BYTES || !request_may_fill(request) ||
	    object_leans(request->flow_object->object))
		return;
	const uint64_t step = min_u64(
		max_u64(UINT64_C(1) << highest_bit(window) >> 2, BUCKET_BYTES), XSEG_WINDOW);
	const uint64_t from = asked->offset + asked->length;
	const struct object *const object = request->flow_object->object;
	const uint64_t limit = asked->object_size   ? asked->object_size
			       : object->size_known ? object->size
						    : XSEG_OBJECT_MAX;
	const uint64_t end =
		div_round_up(min_u64(round_down(from + window, step), limit), BUCKET_BYTES);

	if ((!missed && asked->offset / step == from / step) ||
	    channel_congested(request->flow_object))
		return;
	for (uint64_t number = div_round_up(from, BUCKET_BYTES); number < end;) {
		const uint64_t base = round_down(number, WINDOW_BUCKETS);

		fill_ahead(request->flow_object, (uint32_t)(base / WINDOW_BUCKETS),
			   bit_range(number - base, min_u64(end - base, WINDOW_BUCKETS)));
		number = base + WINDOW_BUCKETS;
	}
}

static void copy_out(const struct request *request, struct span span, const char *bucket)
{
	if (!request->job.data)
		return;
	char *const to = request->job.data + (span_offset(span) - request->job.request.offset);

	if (likely(bucket))
		memcpy(to, bucket + span.at, span.length);
	else
		memset(to, 0, span.length);
}

static uint8_t sectors_wanted(const struct request *request, struct span span)
{
	const uint8_t had =
		unlikely(request->descents) ? request->delivered[span.number % WINDOW_BUCKETS] : 0;

	return sectors_touched(span) & (uint8_t)~had;
}

static void copy_sectors(const struct request *request, struct span span, uint8_t sectors,
			 const char *bucket)
{
	for_each_bit(sector, sectors) {
		const uint64_t at = max_u64(span.at, sector * SECTOR_BYTES);
		const uint64_t end = min_u64(span.at + span.length, (sector + 1) * SECTOR_BYTES);

		copy_out(request, (struct span){ span.number, (uint32_t)at, (uint32_t)(end - at) },
			 bucket);
	}
}

static void deliver(const struct request *request, struct span span, const char *bucket)
{
	if (likely(!request->descents) || !request->delivered[span.number % WINDOW_BUCKETS])
		copy_out(request, span, bucket);
	else
		copy_sectors(request, span, sectors_wanted(request, span), bucket);
}

static bool read_fetched(const struct request *request, struct span span, uint32_t page)
{
	struct flow_object *const flow_object = request->flow_object;
	struct object *const object = flow_object->object;
	const char *data;

	if (!fill_offers(object, span.number, &data))
		return false;
	if (page != NO_PAGE)
		bucket_complete(object, page, data);
	else if (request_may_fill(request))
		page = fill_install(flow_object, span.number, data);
	if (page != NO_PAGE && request->job.data)
		bucket_touch(flow_object, page, pool_tag(object->shard->pool, page));
	deliver(request, span, page == NO_PAGE ? data : pool_data(object->shard->pool, page));
	return true;
}

static bool read_bucket(const struct request *request, uint32_t number, bool counts_as_use)
{
	const struct xseg_request *const asked = &request->job.request;
	const struct pool *const pool = request->shard->pool;
	const struct span span = span_in(number, asked->offset, asked->offset + asked->length);
	const uint32_t page = bucket_find(request->flow_object->object, number);

	if (page == NO_PAGE)
		return read_fetched(request, span, page);
	const char *const data = pool_data(pool, page);

	/* The data's first lines travel while the tag does. */
	__builtin_prefetch(data + span.at);
	const struct tag tag = pool_tag(pool, page);

	if (sectors_wanted(request, span) & ~tag.valid)
		return read_fetched(request, span, page);
	deliver(request, span, data);
	if (counts_as_use)
		bucket_touch(request->flow_object, page, tag);
	return true;
}

/* In the namespace's buckets, which may each be several of the pool's. */
static unsigned count_units(uint64_t buckets, uint32_t unit)
{
	unsigned count = 0;

	if (likely(unit == 1))
		return likely(!(buckets & (buckets - 1))) ? buckets != 0 : count_bits(buckets);
	for (uint32_t first = 0; first < WINDOW_BUCKETS; first += unit)
		count += (buckets & bit_range(first, first + unit)) != 0;
	return count;
}

static void count_read(const struct request *request, uint64_t buckets)
{
	const struct flow_part *const part = request->flow_object->part;
	const unsigned misses = count_units(request->missing, part->terms.fetch_unit);
	const unsigned hits = count_units(buckets, part->terms.fetch_unit) - misses;

	flow_count(part, FLOW_HITS, hits);
	flow_count(part, FLOW_MISSES, misses);
	flow_count(part, FLOW_READ_BYTES, request->job.request.length);
	counter_add(&request->shard->hits, hits);
	counter_add(&request->shard->misses, misses);
}

static struct span span_of(const struct request *request, uint64_t bit)
{
	const struct xseg_request *const asked = &request->job.request;

	return span_in(request->window * WINDOW_BUCKETS + (uint32_t)bit, asked->offset,
		       asked->offset + asked->length);
}

/* Takes what the object has of the missing buckets, and goes on to its base for the rest. */
static void descend(struct request *request)
{
	struct flow_object *const flow_object = request->flow_object;
	const struct pool *const pool = request->shard->pool;

	if (request->descents == DESCENTS_MOST) {
		request_finish(request, -ELOOP, 0);
		return;
	}
	if (!request->descents++)
		memset(request->delivered, 0, sizeof(request->delivered));
	for_each_bit(bit, request->missing) {
		const struct span span = span_of(request, bit);
		const uint32_t page = bucket_find(flow_object->object, span.number);

		if (page == NO_PAGE)
			continue;
		const uint8_t sectors = sectors_wanted(request, span) & pool_tag(pool, page).valid;

		copy_sectors(request, span, sectors, pool_data(pool, page));
		request->delivered[bit] |= sectors;
	}
	request->flow_object = origin_get_base(flow_object);
	flow_object_use(request->flow_object);
	flow_object_put(flow_object);
	request_resume(request);
}

/* Returns whether any of the missing buckets was still cached for the object's base. */
static bool read_from_base(struct request *request, bool counts_as_use)
{
	const struct pool *const pool = request->shard->pool;
	const uint64_t missing = request->missing;

	for_each_bit(bit, missing) {
		const struct span span = span_of(request, bit);
		const uint32_t page = origin_peek(request->flow_object->object, span.number);

		if (page == NO_PAGE)
			continue;
		const struct tag tag = pool_tag(pool, page);

		deliver(request, span, pool_data(pool, page));
		if (counts_as_use)
			bucket_touch(bucket_payer(pool, tag), page, tag);
		request->missing &= ~bit_at(bit);
	}
	return request->missing != missing;
}

/* For a read that has missed in an object that the store may lack. */
static void read_through(struct request *request)
{
	if (request->flow_object->object->origin->standing == STANDING_BORROWED)
		descend(request);
	else if (request->job.request.flags & XSEG_CACHE_ONLY)
		request_finish(request, -ENODATA, 0);
	else
		origin_await_standing(request);
}

/* A front end's hint that a stream is about to reach this object. */
static void lead_in(struct request *request)
{
	const struct origin *const origin = request->flow_object->object->origin;
	const bool speculative = request->job.request.flags & XSEG_SPECULATIVE;

	if (speculative && origin && origin->standing == STANDING_BORROWED) {
		descend(request);
		return;
	}
	if (speculative)
		read_ahead(request, true);
	request_finish(request, 0, 0);
}

void read_step(struct request *request)
{
	const struct xseg_request *const asked = &request->job.request;
	const uint32_t first = (uint32_t)(asked->offset / BUCKET_BYTES);
	const uint32_t end = (uint32_t)div_round_up(asked->offset + asked->length, BUCKET_BYTES);
	const bool starting = !request->counted;
	struct object *const object = request->flow_object->object;

	if (unlikely(!asked->length)) {
		lead_in(request);
		return;
	}
	request->window = first / WINDOW_BUCKETS;
	const uint64_t all =
		bit_range(first % WINDOW_BUCKETS, end - request->window * WINDOW_BUCKETS);

	if (!request->started)
		request->missing = all;
	request->started = true;
	/* A reader that adds nothing should not reorder what others have cached either. */
	const bool counts_as_use =
		request->job.data && !request->finished &&
		(request_may_fill(request) || request->flow_object->used || !starting);
	bool shared = false;

	for_each_bit(bit, request->missing)
		if (read_bucket(request, request->window * WINDOW_BUCKETS + (uint32_t)bit,
				counts_as_use))
			request->missing &= ~bit_at(bit);
	if (unlikely(request->missing) && object->origin) {
		if (object_leans(object)) {
			read_through(request);
			return;
		}
		shared = read_from_base(request, counts_as_use);
	}
	request->counted = true;
	if (starting && request->job.data && !request->finished)
		count_read(request, all);
	const bool may_fetch = !(asked->flags & XSEG_CACHE_ONLY);
	const bool waits = request->missing && may_fetch;

	if (waits && directs_overlap(object, first, end))
		request_wait(request, WAIT_OBJECT, &object->waiters);
	else if (waits)
		fill_await(request, request_may_fill(request));
	if (unlikely(asked->run_kib) && starting && may_fetch && request->job.data && !shared)
		read_ahead(request, request->missing);
	if (!waits)
		request_finish(request, request->missing ? -ENODATA : 0, 0);
}
