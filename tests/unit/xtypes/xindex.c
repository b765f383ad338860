#include "xtypes/xindex.h"

#include <pthread.h>
#include <stdlib.h>

#include "tests/unit/unit.h"
#include "xtypes/xhash.h"

enum {
	THREADS = 4,
	CONTESTED_KEYS = 3
};

struct thing {
	struct xindex_entry entry;
	char text[8];
};

static struct xindex things;
static _Atomic int alive;

static struct xindex_entry *create(const struct xindex_key *key, void *argument)
{
	struct thing *const thing = xzalloc(sizeof(*thing));

	(void)argument;
	if (key->length)
		memcpy(thing->text, key->text, key->length);
	thing->entry.key.text = thing->text;
	alive++;
	return &thing->entry;
}

static void destroy(struct xindex_entry *entry)
{
	alive--;
	free(container_of(entry, struct thing, entry));
}

static void set_up(void)
{
	static const struct xindex_hooks hooks = { create, destroy };

	urcu_memb_register_thread();
	xindex_init(&things, &hooks);
	xrcu_read_lock();
}

static void tear_down(void)
{
	xrcu_read_unlock();
	xindex_destroy(&things);
	urcu_memb_unregister_thread();
	ck_assert_int_eq(alive, 0);
}

static struct xindex_key number_key(uint64_t number)
{
	return (struct xindex_key){ .hash = xhash_integer(number), .number = number };
}

START_TEST(an_entry_lives_while_it_has_references)
{
	const struct xindex_key key = number_key(7);

	ck_assert_ptr_null(xindex_peek(&things, &key));
	struct xindex_entry *const entry = xindex_get(&things, &key, NULL);

	ck_assert_ptr_eq(xindex_get(&things, &key, NULL), entry);
	ck_assert(!xindex_put(&things, entry));
	ck_assert_ptr_eq(xindex_peek(&things, &key), entry);
	ck_assert(xindex_put(&things, entry));
	ck_assert_ptr_null(xindex_peek(&things, &key));
	/* This read-side section could still be looking at it. */
	ck_assert_int_eq(alive, 1);
}
END_TEST

START_TEST(keys_with_one_hash_stay_apart)
{
	static const struct xindex_key keys[] = {
		{ 1, 0, "ab", 2 }, { 1, 0, "ac", 2 }, { 1, 0, "ab", 1 },
		{ 1, 1, "ab", 2 }, { 1, 0, NULL, 0 },
	};
	struct xindex_entry *entries[ARRAY_SIZE(keys)];

	for (size_t i = 0; i < ARRAY_SIZE(keys); i++)
		entries[i] = xindex_get(&things, &keys[i], NULL);
	for (size_t i = 0; i < ARRAY_SIZE(keys); i++) {
		ck_assert_ptr_eq(xindex_peek(&things, &keys[i]), entries[i]);
		ck_assert_ptr_eq(xindex_resolve(&things, xindex_handle_of(entries[i])), entries[i]);
		ck_assert(xindex_put(&things, entries[i]));
	}
}
END_TEST

START_TEST(a_handle_goes_stale_for_good)
{
	const struct xindex_key key = number_key(0);
	struct xindex_entry *entry = xindex_get(&things, &key, NULL);
	const struct xindex_handle handle = xindex_handle_of(entry);

	ck_assert_ptr_null(xindex_resolve(&things, (struct xindex_handle){ 0 }));
	ck_assert_ptr_eq(xindex_resolve(&things, handle), entry);
	xindex_put(&things, entry);
	ck_assert_ptr_null(xindex_resolve(&things, handle));
	entry = xindex_get(&things, &key, NULL);
	ck_assert_ptr_null(xindex_resolve(&things, handle));
	xindex_put(&things, entry);
}
END_TEST

/* As if its last holder had been preempted between dropping the count and removing it. */
START_TEST(whoever_unlinks_a_dead_entry_frees_it)
{
	const struct xindex_key key = number_key(0);
	struct xindex_entry *const dead = xindex_get(&things, &key, NULL);

	dead->references = 0;
	struct xindex_entry *const successor = xindex_get(&things, &key, NULL);

	ck_assert_ptr_ne(successor, dead);
	ck_assert(xindex_put(&things, successor));
}
END_TEST

static void add_up_and_put(struct xindex_entry *entry, void *sum)
{
	*(uint64_t *)sum += entry->key.number;
	require(xindex_put(&things, entry));
}

START_TEST(a_walk_sees_all_while_the_table_grows)
{
	const uint64_t count = 20000;
	uint64_t sum = 0;

	for (uint64_t number = 1; number <= count; number++) {
		const struct xindex_key key = number_key(number);

		xindex_get(&things, &key, NULL);
	}
	xindex_walk(&things, add_up_and_put, &sum);
	ck_assert_uint_eq(sum, count * (count + 1) / 2);
}
END_TEST

/* So few keys that their entries die and are made again all the time. */
static void *contend(void *seed)
{
	urcu_memb_register_thread();
	for (unsigned step = 0; step < 100000; step++) {
		const struct xindex_key key = number_key(xrandom(seed) % CONTESTED_KEYS);

		xrcu_read_lock();
		struct xindex_entry *const entry = xindex_get(&things, &key, NULL);
		const struct xindex_handle handle = xindex_handle_of(entry);

		xrcu_read_unlock();
		xrcu_read_lock();
		require(entry->key.number == key.number && xindex_peek(&things, &key) == entry);
		require(xindex_resolve(&things, handle) == entry);
		xindex_put(&things, entry);
		xrcu_read_unlock();
	}
	urcu_memb_unregister_thread();
	return NULL;
}

START_TEST(threads_agree_on_one_entry_for_a_key)
{
	pthread_t threads[THREADS];
	uint64_t seeds[THREADS];

	xrcu_read_unlock();
	for (unsigned i = 0; i < THREADS; i++) {
		seeds[i] = i;
		ck_assert(!pthread_create(&threads[i], NULL, contend, &seeds[i]));
	}
	for (unsigned i = 0; i < THREADS; i++)
		ck_assert(!pthread_join(threads[i], NULL));
	xrcu_read_lock();
}
END_TEST

UNIT_CASE(xindex)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
	tcase_add_test(tests, an_entry_lives_while_it_has_references);
	tcase_add_test(tests, keys_with_one_hash_stay_apart);
	tcase_add_test(tests, a_handle_goes_stale_for_good);
	tcase_add_test(tests, whoever_unlinks_a_dead_entry_frees_it);
	tcase_add_test(tests, a_walk_sees_all_while_the_table_grows);
	tcase_add_test(tests, threads_agree_on_one_entry_for_a_key);
}
