/*
 * Deciding what to do with the memory that a start finds.
 *
 *   empty, or half made                        format it
 *   sound, and of this store                   adopt it
 *   of another version                         refuse: there is no telling what is dirty
 *   damaged or of another store, nothing dirty format it
 *   damaged or of another store, dirty data    refuse
 *
 * Nothing is written until the decision has been made.
 */
#include <stdlib.h>
#include <string.h>

#include "cached/origin.h"
#include "cached/pool.h"
#include "xtypes/units.h"
#include "xtypes/xhash.h"

#define WAY_OUT "or give the data up with 'flowcache down --force --discard'"

static uint32_t page_count(const struct pool *pool)
{
	return (uint32_t)(pool->memory.bytes[POOL_BUCKETS] / sizeof(struct extent) *
			  EXTENT_BUCKETS);
}

static uint32_t owner_count(const struct pool *pool)
{
	return (uint32_t)(excess(pool->memory.bytes[POOL_OWNERS], sizeof(struct pool_header)) /
			  sizeof(struct owner));
}

static bool has_header(const struct pool *pool)
{
	return pool->memory.bytes[POOL_OWNERS] >= sizeof(struct pool_header) &&
	       pool->header->magic == POOL_MAGIC;
}

/* Whether a request could have named the object so. */
static bool address_sound(const struct owner *owner)
{
	struct xseg_request request = { .space = (uint8_t)owner->space,
					.name_length = owner->name_length,
					.store = owner->store };

	if (owner->space >= XSEG_SPACE_COUNT || !owner->name_length ||
	    owner->name_length > XSEG_NAME_MAX || memchr(owner->name, 0, owner->name_length))
		return false;
	if (owner->name_length >= OWNER_SHORT_NAME || !owner->lineage.bases[0])
		return true;
	memcpy(request.name, owner->name, owner->name_length);
	request.lineage = owner->lineage;
	return origin_well_formed(&request);
}

static bool owner_sound(const struct owner *owner)
{
	return owner->seal == pool_seal(owner) && address_sound(owner) &&
	       owner->size <= XSEG_OBJECT_MAX && !owner->flow.resource[XSEG_RESOURCE_MAX] &&
	       !owner->flow.minor[XSEG_MINOR_MAX] &&
	       xseg_flow_name_valid(owner->flow.resource, XSEG_RESOURCE_MAX) &&
	       xseg_flow_name_valid(owner->flow.minor, XSEG_MINOR_MAX);
}

static bool same_flow_object(const struct owner *a, const struct owner *b)
{
	return a->space == b->space && a->store == b->store && a->name_length == b->name_length &&
	       !memcmp(a->name, b->name, a->name_length) &&
	       !strcmp(a->flow.resource, b->flow.resource) && !strcmp(a->flow.minor, b->flow.minor);
}

/* A record that has been copied over another keeps its seal. The records must be sound. */
static bool has_twins(const struct pool *pool)
{
	const size_t size = 2 * (size_t)owner_count(pool);
	uint32_t *const seen = xzalloc(size * sizeof(*seen));
	bool found = false;

	for (uint32_t number = 1; number < owner_count(pool) && !found; number++) {
		const struct owner *const owner = pool_owner(pool, number);

		if (!owner->seal)
			continue;
		size_t at = xhash(owner->name, owner->name_length,
				  owner->store + xseg_flow_id(owner->flow.resource) +
					  3 * xseg_flow_id(owner->flow.minor)) %
			    size;

		while (seen[at] && !same_flow_object(pool_owner(pool, seen[at]), owner))
			at = (at + 1) % size;
		found = seen[at];
		seen[at] = number;
	}
	free(seen);
	return found;
}

static bool tag_sound(const struct pool *pool, struct tag tag)
{
	if (!tag.owner)
		return !tag_pack(tag);
	if (tag.owner >= owner_count(pool) || !pool_owner(pool, tag.owner)->seal ||
	    (tag.dirty & ~tag.valid))
		return false;
	return !tag.dirty || pool_owner(pool, tag.owner)->size >
				     (uint64_t)tag.number * BUCKET_BYTES +
					     (uint64_t)highest_bit(tag.dirty) * SECTOR_BYTES;
}

static bool intent_sound(const struct pool *pool, uint64_t intent)
{
	return !intent || (intent >> 32 < page_count(pool) &&
			   (intent >> 16 & 0xffff) + (intent & 0xffff) <= BUCKET_BYTES);
}

/* The bytes behind the last whole extent. */
static size_t stump_bytes(const struct pool *pool)
{
	return pool->memory.bytes[POOL_BUCKETS] % sizeof(struct extent);
}

/* What is left of an extent or a record would come back to life when the pool grows. */
static bool has_stump(const struct pool *pool)
{
	const size_t of_record = (pool->memory.bytes[POOL_OWNERS] - sizeof(struct pool_header)) %
				 sizeof(struct owner);

	return !all_zeros(pool_descriptor(pool, page_count(pool)),
			  min_u64(stump_bytes(pool), BUCKET_BYTES)) ||
	       !all_zeros(pool_owner(pool, owner_count(pool)),
			  min_u64(of_record, sizeof(uint64_t)));
}

/* NULL if there is none. */
static const char *find_damage(const struct pool *pool)
{
	if (!has_header(pool))
		return "its header is missing";
	if (has_stump(pool))
		return "it has been cut short";
	for (uint32_t number = 1; number < owner_count(pool); number++)
		if (pool_owner(pool, number)->seal && !owner_sound(pool_owner(pool, number)))
			return "a record fails its checks";
	if (has_twins(pool))
		return "a record is there twice";
	for (uint32_t page = 0; page < page_count(pool); page++)
		if (!tag_sound(pool, pool_tag(pool, page)))
			return "a bucket's tag makes no sense";
	for (unsigned shard = 0; shard < XSEG_WORKERS_MAX; shard++)
		if (!intent_sound(pool, pool->header->journals[shard].intent))
			return "a journal makes no sense";
	return NULL;
}

static uint64_t dirty_bytes(const struct pool *pool)
{
	const uint64_t tags =
		page_count(pool) +
		min_u64(stump_bytes(pool) / sizeof(struct descriptor), EXTENT_BUCKETS);
	uint64_t bytes = 0;

	for (uint32_t page = 0; page < tags; page++)
		bytes += pool_tag(pool, page).dirty ? BUCKET_BYTES : 0;
	return bytes;
}

static int decide(const struct pool *pool, const char *store, bool *adopt, struct error *error)
{
	const struct pool_header *const header = pool->header;

	if (has_header(pool) &&
	    (header->version < POOL_VERSION_OLDEST || header->version > POOL_VERSION))
		return error_set(
			error, -EPROTO,
			"the pool in shared memory has version %u, not %u, and may hold "
			"unwritten data: start the release that made it and run 'flowcache "
			"down', " WAY_OUT,
			header->version, POOL_VERSION);
	if (has_header(pool) && header->extents > page_count(pool) / EXTENT_BUCKETS)
		return error_set(error, -EBADMSG,
				 "part of the pool in shared memory is missing, and may have held "
				 "unwritten data: put it back, " WAY_OUT);
	const char *const damage = find_damage(pool);

	*adopt = !damage && header->store_hash == xhash(store, strlen(store), 0);
	const uint64_t dirty = *adopt ? 0 : dirty_bytes(pool);

	if (dirty && damage)
		return error_set(
			error, -EBADMSG,
			"the pool in shared memory is damaged (%s) and holds %s of unwritten "
			"data: copy it from /dev/shm for rescue, " WAY_OUT,
			damage, format_size(dirty).text);
	if (dirty)
		return error_set(
			error, -EXDEV,
			"the pool in shared memory holds %s of unwritten data from a run with "
			"the store %.512s: start with that store, " WAY_OUT,
			format_size(dirty).text, header->store);
	return 0;
}

static int format(struct pool *pool, const char *store, struct error *error)
{
	struct pool_memory *const memory = &pool->memory;

	/* The header goes first: without it, buckets with nothing dirty are formatted again. */
	int status = memory->resize(memory->context, POOL_OWNERS, 0);

	if (!status)
		status = memory->resize(memory->context, POOL_BUCKETS, 0);
	if (!status)
		status = memory->resize(memory->context, POOL_OWNERS, sizeof(struct pool_header));
	if (status)
		return error_with(error, status, "cannot allocate shared memory for the pool");
	memory->bytes[POOL_BUCKETS] = 0;
	memory->bytes[POOL_OWNERS] = sizeof(struct pool_header);
	pool->header->version = POOL_VERSION;
	pool->header->store_hash = xhash(store, strlen(store), 0);
	format_into(pool->header->store, sizeof(pool->header->store), "%s", store);
	pool_commit(&pool->header->magic, POOL_MAGIC);
	return 0;
}

static void adopt_contents(struct pool *pool)
{
	for (unsigned shard = 0; shard < XSEG_WORKERS_MAX; shard++) {
		struct journal *const journal = &pool->header->journals[shard];
		const uint64_t intent = journal->intent;

		if (intent)
			memcpy(pool_data(pool, (uint32_t)(intent >> 32)) + (intent >> 16 & 0xffff),
			       journal->data, intent & 0xffff);
		pool_commit(&journal->intent, 0);
	}
	for (uint32_t number = 1; number < owner_count(pool); number++)
		if (pool_owner(pool, number)->seal)
			xbitmap_take(&pool->owners, number);
	for (uint32_t page = 0; page < page_count(pool); page++)
		if (pool_tag(pool, page).owner)
			xbitmap_take(&pool->pages, page);
}

int pool_open(struct pool *pool, const struct pool_memory *memory, uint64_t budget,
	      const char *store, struct error *error)
{
	bool adopt = false;

	*pool = (struct pool){ .extents = memory->base[POOL_BUCKETS],
			       .header = memory->base[POOL_OWNERS],
			       .budget = budget,
			       .memory = *memory,
			       .ceiling = NO_PAGE };
	if (decide(pool, store, &adopt, error) || (!adopt && format(pool, store, error)))
		return error_code(error);
	pthread_mutex_init(&pool->lock, NULL);
	xbitmap_take(&pool->owners, 0);
	adopt_contents(pool);
	pool->used = pool->pages.count;
	pool->backed = page_count(pool);
	pool->owner_bytes = pool->memory.bytes[POOL_OWNERS];
	return 0;
}
