#include "tests/unit/unit.h"

#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>

/* Only a hang takes this long, however slow the machine. */
enum {
	TIMEOUT_SECONDS = 300
};

static Suite *suite;
static char *scratch;

void unit_register(const char *name, void (*add_tests)(TCase *tests))
{
	TCase *const tests = tcase_create(name);

	if (!suite)
		suite = suite_create(program_invocation_short_name);
	tcase_set_timeout(tests, TIMEOUT_SECONDS);
	add_tests(tests);
	suite_add_tcase(suite, tests);
}

char *unit_directory(void)
{
	char *const path = xformat("%s/XXXXXX", scratch);

	ck_assert_ptr_nonnull(mkdtemp(path));
	return path;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status, (void)type, (void)walk;
	return remove(path);
}

int main(void)
{
	const char *const parent = getenv("TMPDIR");

	scratch = xformat("%s/flowcache-unit-XXXXXX", parent ? parent : "/tmp");
	if (!suite || !mkdtemp(scratch))
		return EXIT_FAILURE;
	SRunner *const runner = srunner_create(suite);

	srunner_run_all(runner, CK_ENV);
	const int failed = srunner_ntests_failed(runner);

	srunner_free(runner);
	const int litter = nftw(scratch, remove_entry, 16, FTW_DEPTH | FTW_PHYS);

	free(scratch);
	return failed || litter ? EXIT_FAILURE : EXIT_SUCCESS;
}
