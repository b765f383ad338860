#include "cached/rules.h"
#include "tests/unit/unit.h"

static struct rules *rules;
static struct error error;

static void set_up(void)
{
	rules = rules_create();
}

static void tear_down(void)
{
	rules_destroy(rules);
}

static struct selector selector_of(const char *text)
{
	struct selector selector;

	require(!selector_parse(&selector, text, &error));
	return selector;
}

static int try_set(enum rule_origin origin, const char *flow, const char *key, const char *value)
{
	const struct selector selector = selector_of(flow);

	return rules_set(rules, origin, &selector, key, value, &error);
}

static void set(const char *flow, const char *key, const char *value)
{
	assert_ok(try_set(RULE_SAVED, flow, key, value), &error);
}

static void unset(const char *flow, const char *key)
{
	const struct selector selector = selector_of(flow);

	assert_ok(rules_unset(rules, &selector, key, &error), &error);
}

static struct policy policy_of(const char *resource, const char *minor, enum xseg_space space)
{
	struct resolution resolution;

	rules_resolve(rules, resource, minor, space, &resolution);
	return resolution.policy;
}

static int check_with(const char *const *resources, size_t count)
{
	return rules_check(rules, 100 * MIB, resources, count, &error);
}

START_TEST(the_most_specific_rule_wins)
{
	static const char *const strongest_first[] = {
		"web-1:backup", "web-*:backup", "*:backup", "*:*", "web-1", "web-*", "w*", "*",
	};
	const size_t count = ARRAY_SIZE(strongest_first);
	char weight[8];

	assert_ok(rules_set_space(rules, XSEG_BLOCKS, "weight", "77", &error), &error);
	/* In an order that is neither of the two that could hide a mistake. */
	for (size_t i = 0; i < count; i++) {
		format_into(weight, sizeof(weight), "%zu", 1 + i * 3 % count);
		set(strongest_first[i * 3 % count], "weight", weight);
	}
	set("web-0", "weight", "999");
	set("web-10:backup", "weight", "999");
	for (size_t i = 0; i < count; i++) {
		ck_assert_uint_eq(policy_of("web-1", "backup", XSEG_BLOCKS).weight, 1 + i);
		unset(strongest_first[i], "weight");
	}
	ck_assert_uint_eq(policy_of("web-1", "backup", XSEG_BLOCKS).weight, 25);
	ck_assert_uint_eq(policy_of("web-1", "blocks", XSEG_BLOCKS).weight, 77);
	ck_assert_uint_eq(policy_of("web-1", "blocks", XSEG_OBJECTS).weight, 100);
	ck_assert_uint_eq(policy_of("web-1", NULL, XSEG_BLOCKS).weight, 100);
}
END_TEST

START_TEST(each_key_has_its_own_source)
{
	struct resolution resolution;

	set("vm1", "write", "through");
	set("vm*", "limit", "8M");
	rules_resolve(rules, "vm1", "backup", XSEG_BLOCKS, &resolution);
	ck_assert_str_eq(resolution.sources[POLICY_WRITE]->selector.resource, "vm1");
	ck_assert_str_eq(resolution.sources[POLICY_LIMIT]->selector.resource, "vm*");
	ck_assert_int_eq(resolution.sources[POLICY_READ]->origin, RULE_BUILT_IN);
	ck_assert_int_eq(resolution.policy.read, READ_NOFILL);
	ck_assert_ptr_null(resolution.sources[POLICY_TTL]);
}
END_TEST

START_TEST(a_saved_value_covers_a_configured_one_until_unset)
{
	set("vm1", "weight", "2");
	assert_ok(try_set(RULE_CONFIGURED, "vm1", "weight", "1"), &error);
	ck_assert_uint_eq(policy_of("vm1", NULL, XSEG_BLOCKS).weight, 2);
	unset("vm1", "weight");
	unset("vm1", "weight");
	ck_assert_uint_eq(policy_of("vm1", NULL, XSEG_BLOCKS).weight, 1);
}
END_TEST

START_TEST(a_rule_exists_only_while_it_sets_a_key)
{
	const size_t built_in = rules_count(rules);

	ck_assert_int_eq(try_set(RULE_SAVED, "vm1", "weight", "0"), -EINVAL);
	ck_assert_int_eq(try_set(RULE_SAVED, "vm1", "wieght", "1"), -EINVAL);
	ck_assert_uint_eq(rules_count(rules), built_in);
	set("vm1", "weight", "1");
	set("vm1", "ttl", "1s");
	unset("vm1", "weight");
	ck_assert_uint_eq(rules_count(rules), built_in + 1);
	unset("vm1", "ttl");
	ck_assert_uint_eq(rules_count(rules), built_in);
}
END_TEST

START_TEST(a_copy_is_independent)
{
	struct rules *const original = rules;

	set("vm1", "weight", "1");
	rules = rules_copy(original);
	ck_assert_uint_eq(policy_of("vm1", NULL, XSEG_BLOCKS).weight, 1);
	set("vm1", "weight", "2");
	rules_destroy(rules);
	rules = original;
	ck_assert_uint_eq(policy_of("vm1", NULL, XSEG_BLOCKS).weight, 1);
}
END_TEST

START_TEST(maps_are_always_written_through)
{
	set("vm1", "write", "only");
	ck_assert_int_eq(policy_of("vm1", "maps", XSEG_MAPS).write, WRITE_THROUGH);
	ck_assert_int_eq(try_set(RULE_SAVED, "vm1:maps", "write", "back"), -EINVAL);
	ck_assert_int_eq(rules_set_space(rules, XSEG_MAPS, "write", "back", &error), -EINVAL);
}
END_TEST

START_TEST(a_namespace_has_limits_of_its_own)
{
	static const char *const bad_sizes[] = { "2K", "12K", "512K", "big" };

	assert_ok(rules_set_space(rules, XSEG_OBJECTS, "limit", "8M", &error), &error);
	assert_ok(rules_set_space(rules, XSEG_OBJECTS, "Bucket_Size", "64K", &error), &error);
	for (size_t i = 0; i < ARRAY_SIZE(bad_sizes); i++)
		ck_assert(
			rules_set_space(rules, XSEG_OBJECTS, "bucket-size", bad_sizes[i], &error));
	ck_assert_uint_eq(rules_space(rules, XSEG_OBJECTS)->limit.value, 8 * MIB);
	ck_assert_uint_eq(rules_space(rules, XSEG_OBJECTS)->bucket_size, 64 * KIB);
	ck_assert_uint_eq(policy_of("app", "a", XSEG_OBJECTS).limit.value, POLICY_NONE);
	ck_assert(rules_set_space(rules, XSEG_OBJECTS, "reserve", "1M", &error));
	ck_assert(rules_set_space(rules, XSEG_OBJECTS, "index-limt", "1M", &error));
	assert_mentions(&error, "did you mean 'index-limit'");
}
END_TEST

/* Adds rules until one is refused. */
static void fill(const char *ending)
{
	char flow[16];

	do
		format_into(flow, sizeof(flow), "v%06zu%s", rules_count(rules), ending);
	while (!try_set(RULE_SAVED, flow, "weight", "5"));
	ck_assert_int_eq(error.code, -E2BIG);
}

START_TEST(rules_and_patterns_are_limited)
{
	fill("-*");
	ck_assert_uint_eq(rules_count(rules), RULES_PATTERNS_MOST);
	fill("");
	ck_assert_uint_eq(rules_count(rules), RULES_MOST);
	set("v040000", "weight", "6");
	ck_assert_uint_eq(policy_of("v040000", "blocks", XSEG_BLOCKS).weight, 6);
	ck_assert_uint_eq(policy_of("v000007-a", "blocks", XSEG_BLOCKS).weight, 5);
	ck_assert_uint_eq(policy_of("z", "blocks", XSEG_BLOCKS).weight, 100);
}
END_TEST

START_TEST(reservations_fit_the_budget)
{
	set("a", "reserve", "60M");
	set("b", "reserve", "40%");
	assert_ok(check_with((const char *[]){ "a", "c" }, 2), &error);
	set("c:backup", "reserve", "1M");
	ck_assert_int_eq(check_with(NULL, 0), -ENOSPC);
	assert_mentions(&error, "101M");
	assert_mentions(&error, "100M");
}
END_TEST

START_TEST(huge_reservations_do_not_wrap_around)
{
	set("a", "reserve", "7E");
	set("b", "reserve", "7E");
	set("c", "reserve", "2E");
	ck_assert_int_eq(check_with(NULL, 0), -ENOSPC);
}
END_TEST

START_TEST(a_pattern_reserves_for_each_resource)
{
	static const char *const resources[] = { "db", "web-1", "web-2", "web-3" };

	set("web-*", "reserve", "40M");
	assert_ok(check_with(resources, 3), &error);
	ck_assert_int_eq(check_with(resources, 4), -ENOSPC);
	set("web-3", "reserve", "0");
	assert_ok(check_with(resources, 4), &error);
	set("unused-*", "reserve", "21M");
	ck_assert_int_eq(check_with(resources, 4), -ENOSPC);
}
END_TEST

START_TEST(classes_reserve_within_their_resource)
{
	set("a", "reserve", "100M");
	set("a:x", "reserve", "50M");
	set("a:y", "reserve", "50M");
	assert_ok(check_with(NULL, 0), &error);
	set("b:x", "reserve", "0");
	set("a*:z", "reserve", "1M");
	ck_assert_int_eq(check_with(NULL, 0), -ENOSPC);
}
END_TEST

START_TEST(a_reservation_fits_the_limit)
{
	set("a", "limit", "10M");
	set("a:x", "limit", "none");
	set("a:x", "reserve", "11M");
	ck_assert_int_eq(check_with(NULL, 0), -EINVAL);
	assert_mentions(&error, "a:x would reserve 11M");
}
END_TEST

START_TEST(classes_together_fit_the_limit)
{
	set("a", "limit", "10M");
	set("a:x", "reserve", "6M");
	set("a:y", "reserve", "6M");
	ck_assert_int_eq(check_with(NULL, 0), -EINVAL);
	assert_mentions(&error, "12M");
}
END_TEST

UNIT_CASE(rules)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
	tcase_add_test(tests, the_most_specific_rule_wins);
	tcase_add_test(tests, each_key_has_its_own_source);
	tcase_add_test(tests, a_saved_value_covers_a_configured_one_until_unset);
	tcase_add_test(tests, a_rule_exists_only_while_it_sets_a_key);
	tcase_add_test(tests, a_copy_is_independent);
	tcase_add_test(tests, maps_are_always_written_through);
	tcase_add_test(tests, a_namespace_has_limits_of_its_own);
	tcase_add_test(tests, rules_and_patterns_are_limited);
	tcase_add_test(tests, reservations_fit_the_budget);
	tcase_add_test(tests, huge_reservations_do_not_wrap_around);
	tcase_add_test(tests, a_pattern_reserves_for_each_resource);
	tcase_add_test(tests, classes_reserve_within_their_resource);
	tcase_add_test(tests, a_reservation_fits_the_limit);
	tcase_add_test(tests, classes_together_fit_the_limit);
}
