#include "tests/unit/runtime/scratch.h"

#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "peers/runtime/files.h"

void enter_scratch(void)
{
	char *const directory = unit_directory();

	ck_assert(!chdir(directory));
	free(directory);
}

const char *scratch_path(const char *name)
{
	static char path[PATH_MAX];
	char directory[PATH_MAX];

	ck_assert(getcwd(directory, sizeof(directory)));
	ck_assert(format_into(path, sizeof(path), "%s/%s", directory, name));
	return path;
}

void write_bytes(const char *path, const void *data, size_t length)
{
	char *const copy = xstrdup(path);
	struct error error;

	assert_ok(directory_make(dirname(copy), &error), &error);
	free(copy);
	FILE *const file = fopen(path, "we");

	ck_assert(file && fwrite(data, 1, length, file) == length && !fclose(file));
}

void write_text(const char *path, const char *text)
{
	write_bytes(path, text, strlen(text));
}
