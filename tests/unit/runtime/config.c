/* A configuration file's mistakes and limits. */
#include "peers/runtime/config.h"

#include <stdio.h>
#include <stdlib.h>

#include "peers/runtime/settings.h"
#include "tests/unit/runtime/scratch.h"
#include "xtypes/xhash.h"

static struct settings settings;
static struct error error;

static void set_up(void)
{
	enter_scratch();
	settings_init(&settings);
}

static void tear_down(void)
{
	settings_destroy(&settings);
}

static int load(const char *text)
{
	write_text("etc/a.ini", text);
	return settings_load(&settings, "etc/a.ini", &error);
}

/* Takes over the text. */
static int load_made(char *text)
{
	const int status = load(text);

	free(text);
	return status;
}

static uint64_t weight_of(const char *resource)
{
	struct resolution resolution;

	rules_resolve(settings.rules, resource, "blocks", XSEG_BLOCKS, &resolution);
	return resolution.policy.weight;
}

static const struct {
	const char *text, *complaint;
} mistakes[] = {
	/* clang-format off */
	{ "[instanse]", ":1: unknown section 'instanse'; did you mean 'instance'" },
	{ "\n[flwo vm1]\n[flow vm2]", ":2: unknown section 'flwo'; did you mean 'flow'" },
	{ "[]", ":1: unknown section ''" },
	{ "[namespace block]", ":1: unknown namespace 'block'; did you mean 'blocks'" },
	{ "[flow]", ":1: the section needs a name" },
	{ "[flow a b]", ":1: 'a b' is not a flow" },
	{ "[instance one]", ":1: [instance] takes no name" },
	{ "[flow a", ":1: the section's header lacks its ']'" },
	{ "[flow a ; b]", ":1: a comment goes after" },
	{ "[flow a] weight = 5", ":1: 'weight = 5' needs a line of its own" },
	{ "memory = 64M", ":1: 'memory' is outside any section; it belongs under [instance]" },
	{ "colour = red", ":1: 'colour' is outside any section" },
	{ "[instance]\r\n\r\nmemroy = 1G", ":3: unknown key 'memroy'; did you mean 'memory'" },
	{ "[instance]\r\rworkers = 17", ":3: workers: '17' is not a whole number from 1 to 16" },
	{ "[instance]\nlog-level = warn", ":2: log-level: unknown level 'warn'; did you mean 'warning'" },
	{ "[instance]\nstore = ; none", ":2: store: it is empty" },
	{ "[instance]\nstore = /caf\xe9", ":2: '/caf\uFFFD' is not valid Unicode" },
	{ "[instance]\nstore = /a\xc0\xaf", "is not valid Unicode" },
	{ "[instance]\nisolate", ":2: 'isolate' is neither KEY = VALUE" },
	{ "[instance]\nisolate ; on = yes", ":2: 'isolate ; on = yes' is neither" },
	{ "[instance]\n= 1", ":2: '= 1' is neither" },
	{ "[instance]\nlimit = 1G", ":2: 'limit' is in the wrong section; it belongs under [flow" },
	{ "[flow a]\nworkers = 1", ":2: 'workers' is in the wrong section" },
	{ "[flow a]\nbucket-size = 4K", "it belongs under [namespace NAME]" },
	{ "[flow a]\nwirte = back", ":2: unknown key 'wirte'; did you mean 'write'" },
	{ "[flow a]\nwrite = thru", "did you mean 'through'" },
	{ "[flow a]\nlimit =", ":2: limit" },
	{ "[flow a]\nlimit = 1\n  G", ":3: 'G' is neither" },
	{ "[flow a]\nlimit = \"1G", ":2: a quote is not closed" },
	{ "[flow a]\nlimit = \"1\" G", ":2: a quote is not closed, or is followed by more text" },
	{ "[flow a]\nlimit = \"1G;\"", ":2: limit" },
	{ "[flow a]\nttl = 1s\n[flow b]\n[flow:a]\nTTL = 2s", ":5: ttl is '2s' here but '1s' on line 2" },
	{ "[cache]\nstore = /a\n[global]\nstore = /A", ":4: store is '/A' here but '/a' on line 2" },
	{ "[instance]\nmemory = 8M\nmemory = 9M", ":3: memory is '9M' here" },
	{ "[namespace maps]\nindex-limit = 1%\nindex_limit = 2%", ":3: index-limit is '2%' here" },
	{ "[instance]\n\177ELF", ":2: binary data (0x7f)" },
	/* clang-format on */
};

START_TEST(a_mistake_is_named_with_its_line)
{
	ck_assert_int_lt(load(mistakes[_i].text), 0);
	assert_mentions(&error, "etc/a.ini:");
	assert_mentions(&error, mistakes[_i].complaint);
}
END_TEST

START_TEST(nothing_is_half_applied)
{
	assert_ok(load("[instance]\nstore = /old\n[flow a]\nweight = 1"), &error);
	ck_assert(load("[instance]\nstore = /new\nworkers = 2\n[namespace maps]\nbucket-size = 8K\n"
		       "[flow a]\nweight = 2\n[flow b]\nweight = 2\nweight = 0"));
	assert_ok(load(""), &error);
	ck_assert_str_eq(settings.store, "/old");
	ck_assert_uint_eq(settings.workers, 0);
	ck_assert_uint_eq(rules_space(settings.rules, XSEG_MAPS)->bucket_size, 4 * KIB);
	ck_assert_uint_eq(weight_of("a"), 1);
	ck_assert_uint_eq(weight_of("b"), 100);
}
END_TEST

START_TEST(flow_names_keep_their_case)
{
	assert_ok(load("[flow vm]\nweight = 1\n[flow VM]\nweight = 2\n[flow vm.x]\nweight = 3"),
		  &error);
	ck_assert_uint_eq(weight_of("vm"), 1);
	ck_assert_uint_eq(weight_of("VM"), 2);
	ck_assert_uint_eq(weight_of("vm.x"), 3);
}
END_TEST

START_TEST(a_store_is_relative_to_the_file)
{
	assert_ok(load("[instance]\nstore = ./Bob's disks"), &error);
	ck_assert_str_eq(settings.store, scratch_path("etc/Bob's disks"));
	assert_ok(load("[instance]\nstore = 'Bob's ; disk #2'"), &error);
	ck_assert_str_eq(settings.store, scratch_path("etc/Bob's ; disk #2"));
	assert_ok(load("[instance]\nstore: S3://Bucket/a=b"), &error);
	ck_assert_str_eq(settings.store, "s3://Bucket/a=b");
}
END_TEST

/* inih alone would cut a line at 200 bytes and a section's name at 50. */
START_TEST(long_lines_and_names_are_not_cut)
{
	char name[XSEG_RESOURCE_MAX + 1];

	format_into(name, sizeof(name), "%0*d", XSEG_RESOURCE_MAX, 1);
	assert_ok(load_made(xformat(
			  "[instance]\nstore = /%04000d\n;%*s\n[flow %s]\nweight%300s = %300s", 1,
			  CONFIG_LINE_MOST - 1, "workers = 2", name, "", "7")),
		  &error);
	ck_assert_uint_eq(strlen(settings.store), 4001);
	ck_assert_uint_eq(settings.workers, 0);
	ck_assert_uint_eq(weight_of(name), 7);
	ck_assert(load_made(xformat("[flow %s0]", name)));
	assert_mentions(&error, "at most 127");
	ck_assert(load_made(xformat("[flow a]\nweight%300s = 1", "x")));
	assert_mentions(&error, ":2: unknown key");
	ck_assert(load_made(xformat("\n;%*s", CONFIG_LINE_MOST, "")));
	assert_mentions(&error, ":2: the line is longer than the limit of 8192");
}
END_TEST

START_TEST(a_long_bad_value_leaves_room_for_the_reason)
{
	ck_assert(load_made(xformat("[flow a]\nlimit = x%04000d", 0)));
	assert_mentions(&error, "is not a size");
	ck_assert(load_made(xformat("[instance]\nworkers = x%04000d", 0)));
	assert_mentions(&error, "is not a whole number");
}
END_TEST

START_TEST(what_is_not_a_text_file_is_refused)
{
	static const char odd_utf16[] = { '[', 0, 'c' }, with_nul[] = "[cache]\n\0workers = 99";

	ck_assert_int_eq(settings_load(&settings, "/dev/zero", &error), -EFBIG);
	ck_assert_int_eq(settings_load(&settings, ".", &error), -EISDIR);
	ck_assert_int_eq(settings_load(&settings, "absent.ini", &error), -ENOENT);
	assert_mentions(&error, "absent.ini");
	write_bytes("a.ini", odd_utf16, sizeof(odd_utf16));
	ck_assert_int_eq(settings_load(&settings, "a.ini", &error), -EILSEQ);
	write_bytes("a.ini", with_nul, sizeof(with_nul) - 1);
	ck_assert_int_eq(settings_load(&settings, "a.ini", &error), -EILSEQ);
}
END_TEST

START_TEST(many_flows_load_and_check)
{
	const unsigned flows = 10000;
	FILE *const file = fopen("many.ini", "we");

	ck_assert_ptr_nonnull(file);
	for (unsigned i = flows; i > 0; i--)
		fprintf(file, "[flow vm%u:blocks]\nweight = %u\nreserve = 4K\n", i, i);
	ck_assert(!fclose(file));
	assert_ok(settings_load(&settings, "many.ini", &error), &error);
	ck_assert_uint_eq(weight_of("vm1"), 1);
	ck_assert_uint_eq(weight_of("vm9999"), 9999);
	assert_ok(rules_check(settings.rules, flows * 4 * KIB, NULL, 0, &error), &error);
	ck_assert_int_eq(rules_check(settings.rules, flows * 4 * KIB - 1, NULL, 0, &error),
			 -ENOSPC);
}
END_TEST

START_TEST(random_text_is_read_or_refused_with_a_line)
{
	static const char *const pieces[] = {
		"\n",	       "\n",	   "\r",       " ",	   "[",
		"]",	       "=",	   ":",	       ";",	   "#",
		"\"",	       "'",	   "\u201c",   "\xe2\x80", "\xff",
		"/",	       ".",	   "*",	       "flow",	   "\n[flow a]\n",
		"\n[cache]\n", "\nstore=", "\nlimit=", "1",	   "M",
	};
	uint64_t seed = 1;

	for (unsigned round = 0; round < 2000; round++) {
		char text[256] = "", *end = text;

		for (uint64_t count = xrandom(&seed) % 12; count > 0; count--)
			end = stpcpy(end, pieces[xrandom(&seed) % ARRAY_SIZE(pieces)]);
		if (load_made(xformat("[%s]\n%s", round % 2 ? "cache" : "flow a", text)))
			assert_mentions(&error, "etc/a.ini:");
	}
}
END_TEST

UNIT_CASE(config)
{
	tcase_add_checked_fixture(tests, set_up, tear_down);
	add_table_test(tests, a_mistake_is_named_with_its_line, mistakes);
	tcase_add_test(tests, nothing_is_half_applied);
	tcase_add_test(tests, flow_names_keep_their_case);
	tcase_add_test(tests, a_store_is_relative_to_the_file);
	tcase_add_test(tests, long_lines_and_names_are_not_cut);
	tcase_add_test(tests, a_long_bad_value_leaves_room_for_the_reason);
	tcase_add_test(tests, what_is_not_a_text_file_is_refused);
	tcase_add_test(tests, many_flows_load_and_check);
	tcase_add_test(tests, random_text_is_read_or_refused_with_a_line);
}
