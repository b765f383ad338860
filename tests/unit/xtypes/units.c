#include "xtypes/units.h"
#include "tests/unit/unit.h"
#include "xtypes/xhash.h"

struct example {
	const char *text;
	uint64_t value;
};

static const struct example sizes[] = {
	{ "0", 0 },
	{ "4096", 4096 },
	{ "512B", 512 },
	{ "64M", 64 * MIB },
	{ "1.5 GiB", 1536 * MIB },
	{ "10gb", 10 * GIB },
	{ " 4\tk ", 4 * KIB },
	{ ".5K", 512 },
	{ "010", 10 },
	{ "2T", 2048 * GIB },
	{ "7E", UINT64_C(7) << 60 },
	{ "9223372036854775807", INT64_MAX },
	{ "1.50000000000000000000000000000000000000000K", 1536 },
};

START_TEST(reads_sizes)
{
	struct error error;
	uint64_t bytes;

	assert_ok(parse_size(sizes[_i].text, &bytes, &error), &error);
	ck_assert_uint_eq(bytes, sizes[_i].value);
}
END_TEST

static const char *const bad_sizes[] = {
	"",
	" ",
	"M",
	".",
	"-1",
	"1.5",
	"1,5G",
	"1e3",
	"0x10",
	"4 K B",
	"4KK",
	"1 2",
	"5%",
	"1.2.3K",
	"8E",
	"9223372036854775808",
	"18446744073709551616",
	"340282366920938463463374607431768211457E",
};

START_TEST(refuses_other_sizes)
{
	struct error error;
	uint64_t bytes = 7;

	ck_assert_int_lt(parse_size(bad_sizes[_i], &bytes, &error), 0);
	assert_mentions(&error, bad_sizes[_i]);
	ck_assert_uint_eq(bytes, 7);
}
END_TEST

static const struct example times[] = {
	{ "500ms", 500 * MILLISECOND }, { "30", 30 * SECOND },	{ "0.1s", 100 * MILLISECOND },
	{ "5 MIN", 300 * SECOND },	{ "5M", 300 * SECOND }, { "1.5h", 5400 * SECOND },
	{ "2d", 172800 * SECOND },	{ "7us", 7000 },
};

START_TEST(reads_times)
{
	struct error error;
	uint64_t nanoseconds;

	assert_ok(parse_time(times[_i].text, &nanoseconds, &error), &error);
	ck_assert_uint_eq(nanoseconds, times[_i].value);
}
END_TEST

START_TEST(refuses_other_times)
{
	struct error error;
	uint64_t nanoseconds;

	ck_assert_int_eq(parse_time("3G", &nanoseconds, &error), -EINVAL);
	ck_assert_int_eq(parse_time("-1s", &nanoseconds, &error), -EINVAL);
	ck_assert_int_eq(parse_time("999999d", &nanoseconds, &error), -ERANGE);
}
END_TEST

START_TEST(takes_shares_without_overflow)
{
	struct amount amount;
	struct error error;

	assert_ok(parse_amount("12.5 %", &amount, &error), &error);
	ck_assert_uint_eq(amount_of(amount, 8 * GIB), GIB);
	assert_ok(parse_amount("100%", &amount, &error), &error);
	ck_assert_uint_eq(amount_of(amount, UINT64_MAX), UINT64_MAX);
	assert_ok(parse_amount("3M", &amount, &error), &error);
	ck_assert_uint_eq(amount_of(amount, 1), 3 * MIB);
	ck_assert_int_eq(parse_amount("100.1%", &amount, &error), -ERANGE);
	ck_assert_int_eq(parse_amount("5M%", &amount, &error), -EINVAL);
}
END_TEST

START_TEST(keeps_counts_in_range)
{
	static const char *const bad[] = { "0", "17", "1.0", "1K", "", "-1" };
	struct error error;
	uint64_t count;

	assert_ok(parse_count("16", 1, 16, &count, &error), &error);
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
		ck_assert_int_eq(parse_count(bad[i], 1, 16, &count, &error), -EINVAL);
		assert_mentions(&error, "from 1 to 16");
	}
	ck_assert_uint_eq(count, 16);
}
END_TEST

START_TEST(reads_switches)
{
	static const char *const words[] = { "OFF", "On", "no", "yes", "False", "TRUE", "0", "1" };
	struct error error;
	bool on;

	for (size_t i = 0; i < ARRAY_SIZE(words); i++) {
		assert_ok(parse_switch(words[i], &on, &error), &error);
		ck_assert_uint_eq(on, i % 2);
	}
	ck_assert_int_eq(parse_switch("", &on, &error), -EINVAL);
	ck_assert_int_eq(parse_switch("on off", &on, &error), -EINVAL);
}
END_TEST

START_TEST(formats_for_people)
{
	ck_assert_str_eq(format_size(0).text, "0");
	ck_assert_str_eq(format_size(1023).text, "1023");
	ck_assert_str_eq(format_size(64 * MIB).text, "64M");
	ck_assert_str_eq(format_size(1536 * MIB).text, "1.5G");
	ck_assert_str_eq(format_amount((struct amount){ 1536 * MIB, false }).text, "1536M");
	ck_assert_str_eq(format_time(90 * SECOND).text, "90s");
}
END_TEST

START_TEST(exact_formats_read_back)
{
	struct error error;
	uint64_t seed = 1;

	for (unsigned i = 0; i < 20000; i++) {
		const uint64_t bits = xrandom(&seed) >> (1 + xrandom(&seed) % 63);
		const uint64_t value = round_down(bits, i % 2 ? bit_at(i / 2) : MILLISECOND);
		const uint64_t share = bits % (AMOUNT_WHOLE + 1);
		struct amount amount;
		uint64_t time;

		require(!parse_time(format_time(value).text, &time, &error) && time == value);
		require(!parse_amount(format_amount((struct amount){ value, false }).text, &amount,
				      &error));
		require(!amount.share && amount.value == value);
		require(!parse_amount(format_amount((struct amount){ share, true }).text, &amount,
				      &error));
		require(amount.share && amount.value == share);
	}
}
END_TEST

UNIT_CASE(units)
{
	add_table_test(tests, reads_sizes, sizes);
	add_table_test(tests, refuses_other_sizes, bad_sizes);
	add_table_test(tests, reads_times, times);
	tcase_add_test(tests, refuses_other_times);
	tcase_add_test(tests, takes_shares_without_overflow);
	tcase_add_test(tests, keeps_counts_in_range);
	tcase_add_test(tests, reads_switches);
	tcase_add_test(tests, formats_for_people);
	tcase_add_test(tests, exact_formats_read_back);
}
