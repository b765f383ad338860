/* Making and opening a segment, running out of its room, and its locks. */
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/unit/xseg/fixture.h"
#include "xseg/layout.h"

/* The results are gathered first and checked afterwards, so that the name never stays behind. */
START_TEST(opens_only_a_whole_segment_of_its_version)
{
	char *const directory = unit_directory();
	char *const name = xformat("/flowcache-unit-%s", strrchr(directory, '/') + 1);
	struct xseg *made, *opened = NULL, *none = NULL;
	struct error error;
	int results[6];

	ck_assert_int_eq(xseg_open(name, directory, &none, &error), -ENOENT);
	assert_ok(xseg_create(name, directory, 2, &made, &error), &error);
	results[0] = xseg_create(name, directory, 2, &none, &error);
	results[1] = xseg_open(name, directory, &opened, &error);
	made->header->workers = XSEG_WORKERS_MAX + 1;
	results[2] = xseg_open(name, directory, &none, &error);
	made->header->workers = 2;
	made->header->version++;
	results[3] = xseg_open(name, directory, &none, &error);
	made->header->version--;
	made->header->magic = 0;
	results[4] = xseg_open(name, directory, &none, &error);
	results[5] = ftruncate(made->fd, 0) ? -errno : xseg_open(name, directory, &none, &error);
	ck_assert(!shm_unlink(name));
	ck_assert(results[0] == -EEXIST && !results[1]);
	for (size_t i = 2; i < ARRAY_SIZE(results); i++)
		ck_assert_int_eq(results[i], -EPROTO);
	ck_assert_uint_eq(xseg_workers(opened), 2);
	xseg_close(opened);
	xseg_close(made);
	free(name);
	free(directory);
}
END_TEST

START_TEST(ports_run_out_and_come_back)
{
	struct xseg_port *ports[XSEG_PORTS], *extra;
	struct rlimit files;
	struct error error;

	ck_assert(!getrlimit(RLIMIT_NOFILE, &files));
	files.rlim_cur = files.rlim_max;
	ck_assert(!setrlimit(RLIMIT_NOFILE, &files));
	for (unsigned i = 0; i < XSEG_PORTS; i++)
		ports[i] = open_port(1, 0);
	ck_assert_int_eq(xseg_port_open(the_segment, 1, 0, &extra, &error), -EAGAIN);
	assert_mentions(&error, "ports of the segment are in use");
	xseg_port_close(ports[100]);
	ports[100] = open_port(1, 0);
	for (unsigned i = 0; i < XSEG_PORTS; i++)
		xseg_port_close(ports[i]);
}
END_TEST

static uint64_t allocated_bytes(void)
{
	struct stat status;

	ck_assert(!fstat(the_segment->fd, &status));
	return (uint64_t)status.st_blocks * 512;
}

START_TEST(memory_runs_out_and_is_given_back)
{
	const uint64_t before = allocated_bytes();
	struct xseg_port *const big = open_port(1, XSEG_BYTES / 2), *extra;
	struct error error;

	ck_assert_uint_ge(allocated_bytes(), XSEG_BYTES / 2);
	for (unsigned i = 0; i <= XSEG_PORTS; i++)
		require(xseg_port_open(the_segment, 1, XSEG_BYTES / 2, &extra, &error) == -EAGAIN);
	assert_mentions(&error, "no room left");
	ck_assert_int_eq(xseg_port_open(the_segment, 1, SIZE_MAX, &extra, &error), -EINVAL);
	ck_assert_int_eq(xseg_port_open(the_segment, XSEG_DEPTH_MAX + 1, 0, &extra, &error),
			 -EINVAL);
	xseg_port_close(big);
	ck_assert_uint_eq(allocated_bytes(), before);
}
END_TEST

START_TEST(an_endpoint_has_one_server)
{
	const struct xseg_handler handler = { .job_size = sizeof(struct xseg_job) };
	struct xseg_server *second;
	struct error error;
	struct echo echo;

	echo_open(&echo, ENDPOINT);
	ck_assert(xseg_served(the_segment, ENDPOINT) && !xseg_served(the_segment, ENDPOINT + 1));
	ck_assert_int_eq(xseg_server_open(the_segment, ENDPOINT, &handler, NULL, &second, &error),
			 -EBUSY);
	xseg_server_close(echo.server);
	ck_assert(!xseg_served(the_segment, ENDPOINT));
}
END_TEST

static const uint64_t keys[] = { 0, ENDPOINT, INT64_MAX, UINT64_MAX };

START_TEST(holds_are_shared_or_exclusive)
{
	const uint64_t key = keys[_i];
	const int first = xseg_hold(the_segment, key, false),
		  second = xseg_hold(the_segment, key, false);

	ck_assert(first >= 0 && second >= 0);
	ck_assert(xseg_held(the_segment, key) && !xseg_held(the_segment, key ^ 1));
	ck_assert(!xseg_served(the_segment, ENDPOINT));
	close(first);
	ck_assert_int_eq(xseg_hold(the_segment, key, true), -EBUSY);
	close(second);
	const int exclusive = xseg_hold(the_segment, key, true);

	ck_assert_int_ge(exclusive, 0);
	ck_assert_int_eq(xseg_hold(the_segment, key, false), -EBUSY);
	close(exclusive);
	ck_assert(!xseg_held(the_segment, key));
}
END_TEST

UNIT_CASE(segment)
{
	add_segment_fixture(tests);
	add_table_test(tests, holds_are_shared_or_exclusive, keys);
	tcase_add_test(tests, opens_only_a_whole_segment_of_its_version);
	tcase_add_test(tests, ports_run_out_and_come_back);
	tcase_add_test(tests, memory_runs_out_and_is_given_back);
	tcase_add_test(tests, an_endpoint_has_one_server);
}
