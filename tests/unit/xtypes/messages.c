/* Errors, and the suggestions of a spelling that go into them. */
#include "tests/unit/unit.h"
#include "xtypes/spelling.h"

START_TEST(errors_gather_context)
{
	struct error error;

	errno = ENOSPC;
	ck_assert_int_eq(error_errno(&error, "cannot write %s", "a"), -ENOSPC);
	ck_assert_int_eq(error_wrap(&error, "volume %d", 1), -ENOSPC);
	ck_assert_str_eq(error.text, "volume 1: cannot write a: No space left on device");
}
END_TEST

START_TEST(a_failure_is_negative_without_errno)
{
	struct error error;

	errno = 0;
	ck_assert_int_eq(error_errno(&error, "a library failed"), -EIO);
}
END_TEST

START_TEST(errors_hold_no_control_characters)
{
	struct error error;

	ck_assert_int_eq(error_set(&error, -EINVAL, "'%s'", "a\n\033[2J\177\u00e9"), -EINVAL);
	ck_assert_str_eq(error.text, "'a??[2J?\u00e9'");
}
END_TEST

START_TEST(errors_hold_no_half_characters)
{
	struct error error;

	ck_assert_int_eq(error_set(&error, -EINVAL, "'%.5s' \xc2\x9b", "\u6b8b\u4e30"), -EINVAL);
	ck_assert_str_eq(error.text, "'\u6b8b?\?' ?\?");
}
END_TEST

START_TEST(long_errors_are_cut)
{
	struct error error;

	ck_assert_int_eq(error_with(&error, -EIO, "%5000s", "x"), -EIO);
	ck_assert_int_eq(error_wrap(&error, "context"), -EIO);
	ck_assert_uint_eq(strlen(error.text), sizeof(error.text) - 1);
	assert_mentions(&error, "context: ");
}
END_TEST

START_TEST(words_match_in_any_case)
{
	ck_assert(same_word("Dirty_AGE", "dirty-age"));
	ck_assert(same_word("", ""));
	ck_assert(!same_word("dirty", "dirty-age"));
	ck_assert(!same_word("dirty-age", "dirty"));
	ck_assert(!same_word("dirty age", "dirty-age"));
}
END_TEST

static const struct {
	const char *typed, *nearest;
	unsigned distance;
} typos[] = {
	{ "wirte", "write", 1 }, { "WIEGHT", "weight", 1 },
	{ "limt", "limit", 1 },	 { "dirty_limits", "dirty-limit", 1 },
	{ "wrote", "write", 1 }, { "", "write", 5 },
};

START_TEST(suggests_the_nearest_word)
{
	static const char *const words[] = { "weight", "write", "limit", "dirty-limit" };
	struct spelling spelling = { .typed = typos[_i].typed };

	for (size_t i = 0; i < ARRAY_SIZE(words); i++)
		spelling_offer(&spelling, words[i]);
	ck_assert_str_eq(spelling.nearest, typos[_i].nearest);
	ck_assert_uint_eq(spelling.distance, typos[_i].distance);
}
END_TEST

START_TEST(a_huge_word_still_gets_its_suggestion)
{
	char typed[5000];
	struct spelling spelling = { .typed = typed };
	struct error error;

	format_into(typed, sizeof(typed), "%04000d", 0);
	spelling_offer(&spelling, "write");
	ck_assert_int_eq(spelling_refuse(&spelling, "key", &error), -EINVAL);
	assert_mentions(&error, "did you mean 'write'?");
}
END_TEST

UNIT_CASE(messages)
{
	add_table_test(tests, suggests_the_nearest_word, typos);
	tcase_add_test(tests, errors_gather_context);
	tcase_add_test(tests, a_failure_is_negative_without_errno);
	tcase_add_test(tests, errors_hold_no_control_characters);
	tcase_add_test(tests, errors_hold_no_half_characters);
	tcase_add_test(tests, long_errors_are_cut);
	tcase_add_test(tests, words_match_in_any_case);
	tcase_add_test(tests, a_huge_word_still_gets_its_suggestion);
}
