/* Small files, and the records in them. */
#include "peers/runtime/files.h"

#include <glob.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "peers/runtime/record.h"
#include "tests/unit/runtime/scratch.h"

static const struct record_kind kind = { "testing\n", 1, "a test's record" };
static struct error error;

static void assert_holds(const char *path, const char *text)
{
	size_t length;
	char *data;

	assert_ok(file_read(path, strlen(text), &data, &length, &error), &error);
	ck_assert_uint_eq(length, strlen(text));
	ck_assert_str_eq(data, text);
	free(data);
}

static const int lengths[] = { 1, 4095, 4096, 4097, 100000 };

START_TEST(reads_up_to_the_limit)
{
	char *const text = xformat("%0*d", lengths[_i], 1);
	size_t length;
	char *data;

	write_text("a", text);
	assert_holds("a", text);
	ck_assert_int_eq(file_read("a", strlen(text) - 1, &data, &length, &error), -EFBIG);
	ck_assert_ptr_null(data);
	free(text);
}
END_TEST

START_TEST(only_replacing_overwrites_and_neither_litters)
{
	glob_t found;

	assert_ok(file_create("a", "one", 3, &error), &error);
	ck_assert_int_eq(file_create("a", "two", 3, &error), -EEXIST);
	assert_holds("a", "one");
	assert_ok(file_replace("a", "", 0, &error), &error);
	assert_holds("a", "");
	assert_ok(directory_make("b", &error), &error);
	ck_assert_int_eq(file_replace("b", "", 0, &error), -EISDIR);
	ck_assert_int_eq(file_replace("c/d", "", 0, &error), -ENOENT);
	assert_ok(file_remove("a", &error), &error);
	assert_ok(file_remove("a", &error), &error);
	ck_assert(!glob("*", 0, NULL, &found));
	ck_assert_uint_eq(found.gl_pathc, 1);
	globfree(&found);
}
END_TEST

START_TEST(a_new_directory_is_private)
{
	struct stat status;

	assert_ok(directory_make("a//b/c/", &error), &error);
	assert_ok(directory_make("a/b/c", &error), &error);
	ck_assert(!stat("a/b/c", &status));
	ck_assert_uint_eq(status.st_mode & 0777, 0700);
	write_text("file", "");
	ck_assert_int_eq(directory_make("file/d", &error), -ENOTDIR);
}
END_TEST

START_TEST(any_damage_to_a_record_is_noticed)
{
	uint8_t record[RECORD_HEADER_BYTES + 40] = { [RECORD_HEADER_BYTES] = 1, 2, 3 };
	size_t length;

	record_seal(&kind, record, 40);
	for (size_t bit = 0; bit < 8 * sizeof(record); bit++) {
		record[bit / 8] ^= (uint8_t)bit_at(bit % 8);
		require(record_verify(&kind, record, sizeof(record), &length, &error) == -EBADMSG);
		record[bit / 8] ^= (uint8_t)bit_at(bit % 8);
		require(record_verify(&kind, record, bit / 8, &length, &error) == -EBADMSG);
	}
	assert_ok(record_verify(&kind, record, sizeof(record), &length, &error), &error);
	ck_assert_uint_eq(length, 40);
}
END_TEST

START_TEST(a_record_loads_only_as_its_kind_and_version)
{
	struct record_kind other = kind;
	size_t length;
	char *payload;

	ck_assert_int_eq(record_load(&kind, "a", 5, &payload, &length, &error), -ENOENT);
	assert_ok(record_save(&kind, "a", "hello", 5, &error), &error);
	assert_ok(record_load(&kind, "a", 5, &payload, &length, &error), &error);
	ck_assert_str_eq(payload, "hello");
	free(payload);
	other.version++;
	ck_assert_int_eq(record_load(&other, "a", 5, &payload, &length, &error), -EPROTO);
	assert_mentions(&error, "format version 1");
	other.magic[0]++;
	ck_assert_int_eq(record_load(&other, "a", 5, &payload, &length, &error), -EBADMSG);
}
END_TEST

UNIT_CASE(files)
{
	tcase_add_checked_fixture(tests, enter_scratch, NULL);
	add_table_test(tests, reads_up_to_the_limit, lengths);
	tcase_add_test(tests, only_replacing_overwrites_and_neither_litters);
	tcase_add_test(tests, a_new_directory_is_private);
	tcase_add_test(tests, any_damage_to_a_record_is_noticed);
	tcase_add_test(tests, a_record_loads_only_as_its_kind_and_version);
}
