#include "cached/policy.h"
#include "tests/unit/unit.h"

static const struct {
	const char *key, *typed, *shown;
} values[] = {
	{ "write", "THROUGH", "through" },
	{ "Write", "around", "around" },
	{ "write", "only", "only" },
	{ "read", "NoFill", "nofill" },
	{ "limit", "1.5 GiB", "1536M" },
	{ "limit", "12.5%", "12.5%" },
	{ "limit", "None", "none" },
	{ "objects", "1000", "1000" },
	{ "reserve", "4097", "4097" },
	{ "weight", "10000", "10000" },
	{ "dirty_threshold", "0", "0" },
	{ "DIRTY-LIMIT", "100%", "100%" },
	{ "dirty-age", "0.5s", "500ms" },
	{ "dirty-age", "0", "0" },
	{ "full", "bypass", "bypass" },
	{ "eviction", "FIFO", "fifo" },
	{ "eviction", "slru", "slru:1:4" },
	{ "eviction", "SLRU:1:2:10000", "slru:1:2:10000" },
	{ "readahead", "0", "0" },
	{ "readahead", "16m", "16M" },
	{ "bypass-sequential", "4mb", "4M" },
	{ "bypass-larger", "128k", "128K" },
	{ "ttl", "120", "2m" },
	{ "iops", "500/s", "500" },
	{ "bandwidth", "10 MiB/S", "10M" },
	{ "bandwidth", "none", "none" },
};

static enum policy_key_id key_of(const char *name)
{
	struct error error;
	const int key = policy_key_find(name, &error);

	assert_ok(key < 0, &error);
	return (enum policy_key_id)key;
}

static void assert_defaults_but(const struct policy *policy, enum policy_key_id changed)
{
	for (enum policy_key_id key = 0; key < POLICY_KEY_COUNT; key++) {
		const struct policy_value value = policy_get(policy, key);

		if (key != changed)
			ck_assert_str_eq(value.text, policy_keys[key].initial);
	}
}

START_TEST(a_value_reads_back_and_changes_no_other)
{
	const enum policy_key_id key = key_of(values[_i].key);
	const char *const forms[] = { values[_i].typed, values[_i].shown };
	struct policy policy;
	struct error error;

	for (size_t i = 0; i < ARRAY_SIZE(forms); i++) {
		policy_defaults(&policy);
		assert_ok(policy_set(&policy, key, forms[i], &error), &error);
		const struct policy_value value = policy_get(&policy, key);

		ck_assert_str_eq(value.text, values[_i].shown);
		assert_defaults_but(&policy, key);
	}
}
END_TEST

static const struct {
	const char *key, *typed, *complaint;
} refusals[] = {
	{ "write", "trough", "did you mean 'through'" },
	{ "write", "", "back, through" },
	{ "limit", "lots", "not a size" },
	{ "limit", "101%", "more than 100%" },
	{ "reserve", "none", "not a size" },
	{ "objects", "0", "from 1 to" },
	{ "weight", "0", "1 to 10000" },
	{ "weight", "10001", "1 to 10000" },
	{ "dirty-age", "none", "not a time" },
	{ "eviction", "lur", "did you mean 'lru'" },
	{ "eviction", "lru:1", "only slru" },
	{ "eviction", "slru:", "whole number" },
	{ "eviction", "slru:1:0", "whole number" },
	{ "readahead", "17M", "the most is 16M" },
	{ "ttl", "0", "the least is 1ms" },
	{ "iops", "0", "from 1 to" },
	{ "bandwidth", "5", "the least is 1K" },
	{ "bandwidth", "/s", "not a size" },
};

START_TEST(a_bad_value_changes_nothing)
{
	struct policy policy;
	struct error error;

	policy_defaults(&policy);
	ck_assert_int_lt(policy_set(&policy, key_of(refusals[_i].key), refusals[_i].typed, &error),
			 0);
	assert_mentions(&error, refusals[_i].key);
	assert_mentions(&error, refusals[_i].complaint);
	assert_defaults_but(&policy, POLICY_KEY_COUNT);
}
END_TEST

START_TEST(an_unknown_key_gets_a_suggestion)
{
	struct error error;

	ck_assert_int_eq(policy_key_find("dirty_treshold", &error), -EINVAL);
	assert_mentions(&error, "did you mean 'dirty-threshold'");
}
END_TEST

START_TEST(only_plain_sizes_and_counts_are_numbers)
{
	struct policy policy;
	struct error error;

	policy_defaults(&policy);
	ck_assert(!policy_get(&policy, POLICY_LIMIT).is_number);
	ck_assert(!policy_get(&policy, POLICY_DIRTY_LIMIT).is_number);
	ck_assert(!policy_get(&policy, POLICY_DIRTY_AGE).is_number);
	ck_assert(policy_get(&policy, POLICY_WEIGHT).is_number);
	assert_ok(policy_set(&policy, POLICY_LIMIT, "8M", &error), &error);
	ck_assert(policy_get(&policy, POLICY_LIMIT).is_number);
	ck_assert_uint_eq(policy_get(&policy, POLICY_LIMIT).number, 8 * MIB);
}
END_TEST

START_TEST(the_longest_eviction_reads_back)
{
	char text[1024] = "slru", *end = text + strlen(text);
	struct policy policy;
	struct error error;

	for (unsigned i = 0; i < POLICY_SEGMENTS_MOST; i++)
		end = stpcpy(end, ":10000");
	assert_ok(policy_set(&policy, POLICY_EVICTION, text, &error), &error);
	const struct policy_value value = policy_get(&policy, POLICY_EVICTION);

	ck_assert_str_eq(value.text, text);
	stpcpy(end, ":1");
	ck_assert_int_eq(policy_set(&policy, POLICY_EVICTION, text, &error), -ERANGE);
}
END_TEST

UNIT_CASE(keys)
{
	add_table_test(tests, a_value_reads_back_and_changes_no_other, values);
	add_table_test(tests, a_bad_value_changes_nothing, refusals);
	tcase_add_test(tests, an_unknown_key_gets_a_suggestion);
	tcase_add_test(tests, only_plain_sizes_and_counts_are_numbers);
	tcase_add_test(tests, the_longest_eviction_reads_back);
}
