#include "cached/rules.h"
#include "tests/unit/unit.h"

static const struct {
	const char *selector, *resource, *minor;
	bool matches;
} pairs[] = {
	{ "vm1", "vm1", NULL, true },
	{ "vm1", "vm1", "backup", true },
	{ "vm1", "vm10", NULL, false },
	{ "vm1", "VM1", NULL, false },
	{ "vm1:backup", "vm1", "backup", true },
	{ "vm1:backup", "vm1", "blocks", false },
	{ "vm1:*", "vm1", NULL, false },
	{ "*:backup", "db", "backup", true },
	{ "web-*", "web-", NULL, true },
	{ "web-?", "web-", NULL, false },
	{ "web-?", "web-12", NULL, false },
	{ "*a*b", "xaxbxb", NULL, true },
	{ "*a*b", "xaxbx", NULL, false },
	{ "*a*a*a*a*a*a*a*a*a*a*a*a*a*b", "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa",
	  NULL, false },
};

START_TEST(matches_names)
{
	struct selector selector;
	struct error error;

	assert_ok(selector_parse(&selector, pairs[_i].selector, &error), &error);
	const struct selector_text shown = selector_format(&selector);

	ck_assert_str_eq(shown.text, pairs[_i].selector);
	ck_assert_int_eq(selector_matches(&selector, pairs[_i].resource, pairs[_i].minor),
			 pairs[_i].matches);
}
END_TEST

static const char *const malformed[] = { "",	":",	"vm1:", ":backup", "a:b:c",
					 "a b", "../a", "-a",	"a\n" };

START_TEST(refuses_what_is_not_a_flow)
{
	struct selector selector;
	struct error error;

	ck_assert_int_eq(selector_parse(&selector, malformed[_i], &error), -EINVAL);
	assert_mentions(&error, "is not a flow");
}
END_TEST

static int parse_of_lengths(int resource, int minor, struct selector *selector)
{
	struct error error;
	char text[256];

	format_into(text, sizeof(text), "%0*d:%0*d", resource, 0, minor, 0);
	return selector_parse(selector, text, &error);
}

START_TEST(takes_names_up_to_the_limits)
{
	struct selector selector;

	ck_assert_int_eq(parse_of_lengths(XSEG_RESOURCE_MAX + 1, 1, &selector), -EINVAL);
	ck_assert_int_eq(parse_of_lengths(1, XSEG_MINOR_MAX + 1, &selector), -EINVAL);
	ck_assert_int_eq(parse_of_lengths(XSEG_RESOURCE_MAX, XSEG_MINOR_MAX, &selector), 0);
	ck_assert_uint_eq(strlen(selector_format(&selector).text),
			  XSEG_RESOURCE_MAX + 1 + XSEG_MINOR_MAX);
}
END_TEST

UNIT_CASE(selectors)
{
	add_table_test(tests, matches_names, pairs);
	add_table_test(tests, refuses_what_is_not_a_flow, malformed);
	tcase_add_test(tests, takes_names_up_to_the_limits);
}
