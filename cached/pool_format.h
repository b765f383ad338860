/*
 * The pool: two pieces of shared memory that outlive `cached` and describe themselves.
 *
 *   buckets   extents, each a page of descriptors and then the pages of data that they describe
 *   owners    a header, a journal for each shard, and a record of each flow object that pays
 *
 * A descriptor's tag says whose the data is and which sectors are valid and dirty. It is one word,
 * changed by one store, and these orders make every state in between acceptable to recovery:
 *
 *   - a record is sealed before anything names it, and unsealed after nothing does
 *   - a sector is filled before it is tagged valid
 *   - a valid sector is tagged dirty before it is changed, and changed through the journal
 *   - an owner's `size` covers the bytes of a sector before the sector is tagged
 *
 * A change to anything here needs a new POOL_VERSION.
 */
#ifndef CACHED_POOL_FORMAT_H
#define CACHED_POOL_FORMAT_H

#include <stdatomic.h>

#include "xseg/segment.h"

#define POOL_MAGIC UINT64_C(0x316c6f6f70636c66) /* "flcpool1" */
#define POOL_VERSION 2
/* Differs only in having no lineages, and zeros in their place. */
#define POOL_VERSION_OLDEST 1

#define SECTOR_BYTES 512
#define BUCKET_BYTES 4096
#define BUCKET_SECTORS (BUCKET_BYTES / SECTOR_BYTES)
#define ALL_SECTORS 0xff

/* A bucket is known by the number of its page in the pool. */
#define NO_PAGE ((UINT32_C(1) << 28) - 1)
/* Owner 0 is nobody, so that a free bucket's tag is all zeros. */
#define OWNERS_MOST (UINT32_C(1) << 24)

enum bucket_state {
	BUCKET_FREE,
	BUCKET_PREFETCHED, /* clean, and not asked for yet */
	BUCKET_CLEAN,
	BUCKET_SCRATCH, /* dirty, but written under write=only, and owed to no store */
	BUCKET_DIRTY,
	BUCKET_WRITING,	  /* part of a pass of write-back, and clean if that succeeds */
	BUCKET_REWRITTEN, /* part of a pass, but changed since the pass took its data */
};

/* Unpacked. Of `state`, recovery heeds only whether it is BUCKET_SCRATCH. */
struct tag {
	uint32_t owner;	 /* the record of the flow object that pays; 24 bits */
	uint32_t number; /* the bucket's place in its object; 20 bits */
	uint8_t valid, dirty;
	enum bucket_state state;
};

struct descriptor {
	_Atomic uint64_t tag;
	/* The rest means nothing after a restart. */
	uint64_t previous : 28, next : 28;
	uint64_t queue : 6, uses : 2; /* the eviction policy's */
};

#define EXTENT_BUCKETS (BUCKET_BYTES / sizeof(struct descriptor))

struct extent {
	struct descriptor descriptors[EXTENT_BUCKETS];
	char data[EXTENT_BUCKETS][BUCKET_BYTES];
};

#define OWNER_SHORT_NAME 192

/* The record of a flow object. */
struct owner {
	_Atomic uint64_t seal; /* 0 if free, else a checksum of all from `space` on */
	_Atomic uint64_t size; /* the object is at least this long */
	void *live;	       /* the flow object in this process */
	_Atomic uint16_t shard;
	_Atomic uint16_t appends; /* that have a place below `size`, and no answer yet */
	uint16_t space;
	uint16_t name_length;
	uint64_t store;
	union {
		char name[XSEG_NAME_MAX + 16];
		struct {
			char short_name[OWNER_SHORT_NAME];
			struct xseg_lineage lineage; /* only beside a name that is shorter */
		};
	};
	struct xseg_flow_names flow;
};

/* A copy into valid sectors that a kill could tear. Recovery makes it again. */
struct journal {
	_Alignas(CACHE_LINE) _Atomic uint64_t intent; /* 0, or page << 32 | offset << 16 | length */
	_Alignas(CACHE_LINE) char data[BUCKET_BYTES];
};

struct pool_header {
	_Atomic uint64_t magic;
	uint32_t version;
	_Atomic uint32_t extents; /* that the buckets have, at least */
	uint64_t store_hash;
	char store[1024]; /* the home store, for messages; may be cut short */
	struct journal journals[XSEG_WORKERS_MAX];
	_Alignas(BUCKET_BYTES) struct owner owners[];
};

_Static_assert(sizeof(struct descriptor) == 16 && sizeof(struct owner) == 448, "the format");
_Static_assert(XSEG_OBJECT_MAX / BUCKET_BYTES <= 1 << 20, "a bucket's number fits its tag");

static inline uint64_t tag_pack(struct tag tag)
{
	return tag.owner | (uint64_t)tag.number << 24 | (uint64_t)tag.state << 44 |
	       (uint64_t)tag.valid << 48 | (uint64_t)tag.dirty << 56;
}

static inline struct tag tag_unpack(uint64_t word)
{
	return (struct tag){ .owner = word & 0xffffff,
			     .number = word >> 24 & 0xfffff,
			     .state = (enum bucket_state)(word >> 44 & 0xf),
			     .valid = (uint8_t)(word >> 48),
			     .dirty = (uint8_t)(word >> 56) };
}

/*
 * A store that a kill must find in its place among the others. Whatever a process has executed
 * reaches memory, so it is only the compiler that must be kept from moving stores across it.
 */
static inline void pool_commit(_Atomic uint64_t *word, uint64_t value)
{
	atomic_store_explicit(word, value, memory_order_release);
	atomic_signal_fence(memory_order_seq_cst);
}

#endif
