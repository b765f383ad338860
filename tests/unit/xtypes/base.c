#include "tests/unit/unit.h"
#include "xtypes/xhash.h"

START_TEST(bit_ranges_reach_both_ends)
{
	for (unsigned first = 0; first <= 64; first++) {
		for (unsigned end = 0; end <= 64; end++) {
			uint64_t next = first;

			for_each_bit(bit, bit_range(first, end))
				require(bit == next++);
			require(next == max_u64(first, end));
		}
	}
}
END_TEST

START_TEST(rounding_does_not_overflow)
{
	ck_assert_uint_eq(div_round_up(UINT64_MAX, 2), UINT64_C(1) << 63);
	ck_assert_uint_eq(round_up(4097, 4096), 8192);
	ck_assert_uint_eq(round_up(4096, 4096), 4096);
	ck_assert_uint_eq(round_down(4095, 4096), 0);
	ck_assert_uint_eq(excess(1, 2), 0);
}
END_TEST

START_TEST(formatting_reports_a_cut)
{
	char text[4];

	ck_assert(format_into(text, sizeof(text), "%d", 123));
	ck_assert(!format_into(text, sizeof(text), "%d", 4567));
	ck_assert_str_eq(text, "456");
}
END_TEST

/* Stored checksums depend on it. The value is XXH3's published one for no input. */
START_TEST(the_hash_is_xxh3)
{
	ck_assert_uint_eq(xhash("", 0, 0), UINT64_C(0x2d06800538d394c2));
	ck_assert_uint_ne(xhash("a", 1, 0), xhash("a", 1, 1));
}
END_TEST

UNIT_CASE(base)
{
	tcase_add_test(tests, bit_ranges_reach_both_ends);
	tcase_add_test(tests, rounding_does_not_overflow);
	tcase_add_test(tests, formatting_reports_a_cut);
	tcase_add_test(tests, the_hash_is_xxh3);
}
