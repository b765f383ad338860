#include "peers/runtime/instance.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "peers/runtime/attachment.h"
#include "peers/runtime/files.h"
#include "tests/unit/runtime/scratch.h"
#include "xseg/server.h"

static struct instance instance;
static struct error error;

static void set_up(void)
{
	enter_scratch();
	assert_ok(instance_open(&instance, "a", true, &error), &error);
}

static bool shares_memory_with(const char *directory, bool create)
{
	struct instance other;

	assert_ok(instance_open(&other, directory, create, &error), &error);
	return !strcmp(other.shm[INSTANCE_SHM_BUCKETS], instance.shm[INSTANCE_SHM_BUCKETS]);
}

START_TEST(shared_memory_follows_the_directory)
{
	ck_assert_str_eq(instance.directory, scratch_path("a"));
	ck_assert(!symlink("a", "link") && !setenv("FLOWCACHE_DIR", "link/.", 1));
	ck_assert(shares_memory_with(NULL, true));
	ck_assert(!rename("a", "moved"));
	ck_assert(shares_memory_with("moved", false));
	ck_assert(!shares_memory_with("a", true));
	assert_ok(directory_make("copy", &error), &error);
	ck_assert(!link("moved/instance", "copy/instance"));
	ck_assert(!shares_memory_with("copy", false));
}
END_TEST

START_TEST(an_absent_or_damaged_instance_says_so)
{
	struct xseg *segment;

	ck_assert_int_eq(instance_connect(&instance, &segment, &error), -ENOENT);
	assert_mentions(&error, "flowcache up");
	ck_assert_int_eq(instance_open(&instance, "b", false, &error), -ENOENT);
	ck_assert(access("b", F_OK));
	ck_assert_int_eq(instance_open(&instance, "", true, &error), -EINVAL);
	write_text("a/instance", "junk");
	ck_assert_int_eq(instance_open(&instance, "a", true, &error), -EBADMSG);
}
END_TEST

START_TEST(a_segment_is_replaced_only_while_nobody_serves_it)
{
	const struct xseg_handler handler = { .job_size = sizeof(struct xseg_job) };
	struct xseg *old, *new;
	struct xseg_server *server;

	assert_ok(instance_join(&instance, 0, 2, &old, &error), &error);
	assert_ok(xseg_server_open(old, XSEG_STORE_ENDPOINT, &handler, NULL, &server, &error),
		  &error);
	ck_assert_int_eq(instance_join(&instance, 3, 1, &new, &error), -EBUSY);
	ck_assert(!instance_leave(&instance, old));
	xseg_server_close(server);
	assert_ok(instance_join(&instance, 3, 1, &new, &error), &error);
	ck_assert(xseg_ended(old) && xseg_workers(new) == 3);
	ck_assert(instance_leave(&instance, old) && !xseg_ended(new));
	ck_assert(instance_leave(&instance, new));
	ck_assert(shm_unlink(instance.shm[INSTANCE_SHM_RINGS]) && errno == ENOENT);
	xseg_close(old);
	xseg_close(new);
}
END_TEST

START_TEST(attachments_are_kept_until_removed)
{
	const struct attachment saved = { 0xab, 5 * GIB, true, true, "vm1", "/images/a b.raw" };
	struct attachment loaded;
	uint64_t *ids;
	size_t count;

	assert_ok(attachment_save(&instance, &saved, &error), &error);
	write_text("a/attached/00000000000000ab.Xy12Zq", "left by a crash");
	assert_ok(attachment_list(&instance, &ids, &count, &error), &error);
	ck_assert(count == 1 && ids[0] == saved.id);
	free(ids);
	assert_ok(attachment_load(&instance, saved.id, &loaded, &error), &error);
	ck_assert(loaded.size == saved.size && loaded.read_only);
	ck_assert_str_eq(loaded.name, saved.name);
	ck_assert_str_eq(loaded.location, saved.location);
	assert_ok(attachment_remove(&instance, saved.id, &error), &error);
	ck_assert_int_eq(attachment_load(&instance, saved.id, &loaded, &error), -ENOENT);
}
END_TEST

START_TEST(an_attachment_needs_a_volumes_name_and_a_location)
{
	const struct attachment saved[] = { { 1, .name = "vm\n1", .location = "/a" },
					    { 2, .location = "/a" },
					    { 3, .name = "vm1" } };
	struct attachment loaded;

	for (size_t i = 0; i < ARRAY_SIZE(saved); i++) {
		assert_ok(attachment_save(&instance, &saved[i], &error), &error);
		ck_assert_int_eq(attachment_load(&instance, saved[i].id, &loaded, &error),
				 -EBADMSG);
	}
}
END_TEST

UNIT_CASE(instance)
{
	tcase_add_checked_fixture(tests, set_up, NULL);
	tcase_add_test(tests, shared_memory_follows_the_directory);
	tcase_add_test(tests, an_absent_or_damaged_instance_says_so);
	tcase_add_test(tests, a_segment_is_replaced_only_while_nobody_serves_it);
	tcase_add_test(tests, attachments_are_kept_until_removed);
	tcase_add_test(tests, an_attachment_needs_a_volumes_name_and_a_location);
}
