#include "xtypes/xbitmap.h"
#include "tests/unit/unit.h"
#include "xtypes/xhash.h"

/* A few words of the upper level. */
enum {
	NUMBERS = 3 * 64 * 64 + 70
};

static void check_against(struct xbitmap *pool, const char *model, uint32_t count)
{
	const char *const highest = memrchr(model, true, NUMBERS);

	require(xbitmap_lowest_free(pool) == strlen(model));
	require(pool->count == count);
	require(pool->end == (highest ? highest - model + 1 : 0));
}

START_TEST(agrees_with_a_model)
{
	static char model[NUMBERS + 1];
	struct xbitmap pool = { 0 };
	uint32_t count = 0;
	uint64_t seed = 1;

	/* Fills it with holes appearing on the way, then empties it from both ends. */
	while (count < NUMBERS) {
		const uint32_t lowest = xbitmap_lowest_free(&pool);
		const uint32_t other = (uint32_t)(xrandom(&seed) % (4 * NUMBERS));

		xbitmap_take(&pool, lowest);
		model[lowest] = true;
		count++;
		require(xbitmap_taken(&pool, other) == (other < NUMBERS && model[other]));
		if (xbitmap_taken(&pool, other)) {
			xbitmap_give(&pool, other);
			model[other] = false;
			count--;
		}
		check_against(&pool, model, count);
	}
	while (count) {
		const uint32_t drawn = (uint32_t)(xrandom(&seed) % NUMBERS);
		const uint32_t number = model[drawn] ? drawn : pool.end - 1;

		xbitmap_give(&pool, number);
		model[number] = false;
		check_against(&pool, model, --count);
	}
	xbitmap_destroy(&pool);
}
END_TEST

/* As recovery does, which finds numbers in use in any order. */
START_TEST(takes_a_far_number_first)
{
	struct xbitmap pool = { 0 };

	xbitmap_take(&pool, 1000000);
	ck_assert_uint_eq(xbitmap_lowest_free(&pool), 0);
	ck_assert_uint_eq(pool.end, 1000001);
	xbitmap_take(&pool, 0);
	xbitmap_give(&pool, 1000000);
	ck_assert_uint_eq(pool.end, 1);
	xbitmap_destroy(&pool);
}
END_TEST

UNIT_CASE(xbitmap)
{
	tcase_add_test(tests, agrees_with_a_model);
	tcase_add_test(tests, takes_a_far_number_first);
}
