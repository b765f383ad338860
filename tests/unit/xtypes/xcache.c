#include "xtypes/xcache.h"
#include "tests/unit/unit.h"
#include "xtypes/xhash.h"

enum {
	ITEMS = 300
};

struct item {
	struct xcache_entry entry;
	bool present;
	unsigned last_use; /* 0 while it is pinned */
	unsigned visits;
};

static struct item items[ITEMS];

/* Three items have each hash. */
static uint64_t hash_of(size_t index)
{
	return xhash_integer(index / 3);
}

static bool holds(const struct xcache *cache, size_t index)
{
	const struct xcache_entry *entry = NULL;

	while ((entry = xcache_find(cache, hash_of(index), entry)) && entry != &items[index].entry)
		require(entry->hash == hash_of(index));
	return entry;
}

static void check_contents(const struct xcache *cache)
{
	unsigned present = 0, evictable = 0, last_use = 0;

	for (size_t i = 0; i < ITEMS; i++) {
		require(holds(cache, i) == items[i].present);
		present += items[i].present;
		evictable += items[i].last_use != 0;
	}
	for (struct xcache_entry *entry = NULL; (entry = xcache_coldest(cache, entry));
	     evictable--) {
		require(container_of(entry, struct item, entry)->last_use > last_use);
		last_use = container_of(entry, struct item, entry)->last_use;
	}
	require(!evictable && cache->count == present);
}

static void remove_item(struct xcache_entry *entry, void *cache)
{
	xcache_remove(cache, entry);
	*container_of(entry, struct item, entry) = (struct item){ .present = false };
}

START_TEST(agrees_with_a_model)
{
	struct xcache cache;
	uint64_t seed = 1;

	xcache_init(&cache);
	for (unsigned step = 1; step <= 30000; step++) {
		const size_t index = xrandom(&seed) % ITEMS;
		const uint64_t action = xrandom(&seed) % 4;
		struct item *const item = &items[index];

		if (!item->present) {
			/* Only every other phase, so that the table both grows and shrinks. */
			item->present = step / 4000 % 2;
			if (item->present)
				xcache_insert(&cache, &item->entry, hash_of(index));
		} else if (action == 0) {
			remove_item(&item->entry, &cache);
		} else if (action == 1) {
			xcache_touch(&cache, &item->entry);
			item->last_use = item->last_use ? step : 0;
		} else {
			xcache_set_evictable(&cache, &item->entry, action == 2);
			item->last_use = action == 2 ? step : 0;
		}
		if (step % 50 == 0)
			check_contents(&cache);
	}
	xcache_walk(&cache, remove_item, &cache);
	check_contents(&cache);
	ck_assert_ptr_null(cache.chains);
}
END_TEST

static void pin(struct xcache_entry *entry, void *cache)
{
	container_of(entry, struct item, entry)->visits++;
	if (entry->evictable)
		xcache_set_evictable(cache, entry, false);
}

START_TEST(a_walk_that_pins_sees_each_once)
{
	struct xcache cache;

	xcache_init(&cache);
	for (size_t i = 0; i < ITEMS; i++) {
		xcache_insert(&cache, &items[i].entry, hash_of(i));
		xcache_set_evictable(&cache, &items[i].entry, i % 2);
	}
	xcache_walk(&cache, pin, &cache);
	for (size_t i = 0; i < ITEMS; i++)
		require(items[i].visits == 1);
	ck_assert_ptr_null(xcache_coldest(&cache, NULL));
	xcache_walk(&cache, remove_item, &cache);
}
END_TEST

UNIT_CASE(xcache)
{
	tcase_add_test(tests, agrees_with_a_model);
	tcase_add_test(tests, a_walk_that_pins_sees_each_once);
}
