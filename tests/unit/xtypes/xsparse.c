#include "xtypes/xsparse.h"
#include "tests/unit/unit.h"
#include "xtypes/xhash.h"

enum {
	KEYS = 1500
};

/* From groups that fill up to groups of one. */
static const uint32_t strides[] = { 1, 7, 64, 100003 };

static void check_against(const struct xsparse *array, const uint32_t *model, uint32_t stride)
{
	uint32_t from = 0;

	for (uint32_t i = 0; i < KEYS; i++) {
		require(xsparse_get(array, i * stride) == model[i]);
		if (model[i] != XSPARSE_NONE) {
			require(xsparse_next(array, from) == i * stride);
			from = i * stride + 1;
		}
	}
	require(xsparse_next(array, from) == XSPARSE_NONE);
}

START_TEST(agrees_with_a_model)
{
	/* Of a hundred steps, in each phase. */
	static const unsigned sets[] = { 50, 100, 5, 90, 0, 0 };
	const uint32_t stride = strides[_i];
	struct xsparse array = { 0 };
	uint32_t model[KEYS];
	uint64_t seed = 1;

	memset(model, 0xff, sizeof(model));
	for (uint32_t step = 0; step < ARRAY_SIZE(sets) * 10 * KEYS; step++) {
		const uint32_t i = (uint32_t)(xrandom(&seed) % KEYS);

		if (xrandom(&seed) % 100 < sets[step / (10 * KEYS)]) {
			xsparse_set(&array, i * stride, step);
			model[i] = step;
		} else if (model[i] != XSPARSE_NONE) {
			xsparse_remove(&array, i * stride);
			model[i] = XSPARSE_NONE;
		}
		if (step % 500 == 0)
			check_against(&array, model, stride);
	}
	ck_assert_uint_eq(array.count, 0);
	ck_assert_uint_eq(array.bytes, 0);
}
END_TEST

START_TEST(costs_what_it_promises)
{
	struct xsparse array = { 0 };

	xsparse_set(&array, UINT32_MAX - 1, 1);
	ck_assert_uint_le(array.bytes, 72);
	ck_assert_uint_eq(xsparse_next(&array, 0), UINT32_MAX - 1);
	xsparse_clear(&array);
	for (uint32_t key = 0; key < 1024; key++)
		xsparse_set(&array, key, key);
	ck_assert_uint_lt(array.bytes, 5 * 1024);
	xsparse_clear(&array);
	ck_assert_uint_eq(xsparse_get(&array, 0), XSPARSE_NONE);
}
END_TEST

UNIT_CASE(xsparse)
{
	add_table_test(tests, agrees_with_a_model, strides);
	tcase_add_test(tests, costs_what_it_promises);
}
