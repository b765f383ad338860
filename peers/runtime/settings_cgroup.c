/* Finds a process's cgroups, of either version, and reads their limits: see cgroups(7). */
#include "peers/runtime/settings_host.h"

#include <stdlib.h>
#include <string.h>

#include "peers/runtime/files.h"
#include "xtypes/units.h"

/* A line of mountinfo, in which `root` is the cgroup that appears at `point`. */
struct mount {
	const char *root, *point, *type, *options;
};

/* NULL if it cannot be read. */
static char *read_text(const char *directory, const char *name)
{
	char *const path = xformat("%s/%s", directory, name);
	struct error ignored;
	size_t length;
	char *text;
	const int status = file_read(path, 64 * MIB, &text, &length, &ignored);

	free(path);
	return status ? NULL : text;
}

/* The word at `index` in a file. "max", "-1" and a missing file are all UINT64_MAX. */
static uint64_t read_limit(const char *directory, const char *name, unsigned index)
{
	char *const text = read_text(directory, name);
	char *rest = text;
	const char *word = NULL;
	struct error ignored;
	uint64_t limit;

	for (unsigned i = 0; i <= index; i++)
		word = strsep(&rest, " \n");
	if (!word || parse_count(word, 1, INT64_MAX, &limit, &ignored))
		limit = UINT64_MAX;
	free(text);
	return limit;
}

static void apply_quota(struct cgroup_limits *limits, uint64_t quota, uint64_t period)
{
	if (quota != UINT64_MAX && period != UINT64_MAX)
		limits->cores = min_u64(limits->cores, div_round_up(quota, period));
}

static void apply_cgroup(struct cgroup_limits *limits, const char *directory)
{
	/* Without swap, shared memory above memory.high is throttled for good. */
	static const char *const memory[] = { "memory.max", "memory.high",
					      "memory.limit_in_bytes" };

	for (size_t i = 0; i < ARRAY_SIZE(memory); i++)
		limits->memory = min_u64(limits->memory, read_limit(directory, memory[i], 0));
	apply_quota(limits, read_limit(directory, "cpu.max", 0),
		    read_limit(directory, "cpu.max", 1));
	apply_quota(limits, read_limit(directory, "cpu.cfs_quota_us", 0),
		    read_limit(directory, "cpu.cfs_period_us", 0));
}

/* Walks from a cgroup up to the highest of its ancestors that the mount shows. */
static void apply_ancestry(struct cgroup_limits *limits, const struct mount *mount,
			   const char *cgroup)
{
	const size_t hidden = strcmp(mount->root, "/") ? strlen(mount->root) : 0;

	if (strncmp(cgroup, mount->root, hidden) != 0 || (cgroup[hidden] && cgroup[hidden] != '/'))
		return;
	char *const directory = xformat("%s%s", mount->point, cgroup + hidden);

	for (char *end = strchr(directory, '\0'); end;
	     end = strrchr(directory + strlen(mount->point), '/')) {
		*end = '\0';
		apply_cgroup(limits, directory);
	}
	free(directory);
}

static bool list_has(const char *list, const char *word)
{
	const size_t length = strlen(word);

	for (const char *at = list; (at = strstr(at, word)); at += length)
		if ((at == list || at[-1] == ',') && (!at[length] || at[length] == ','))
			return true;
	return false;
}

static bool mount_shows(const struct mount *mount, const char *controllers)
{
	if (!strcmp(mount->type, "cgroup2"))
		return !*controllers;
	return (list_has(controllers, "memory") && list_has(mount->options, "memory")) ||
	       (list_has(controllers, "cpu") && list_has(mount->options, "cpu"));
}

/* Each line of `memberships` is ID:CONTROLLERS:CGROUP. */
static void apply_mount(struct cgroup_limits *limits, const struct mount *mount,
			const char *memberships)
{
	char *const copy = xstrdup(memberships);

	for (char *rest = copy, *line; (line = strsep(&rest, "\n"));) {
		strsep(&line, ":");
		const char *const controllers = strsep(&line, ":");

		if (line && mount_shows(mount, controllers))
			apply_ancestry(limits, mount, line);
	}
	free(copy);
}

/* ID PARENT DEVICE ROOT POINT OPTIONS [TAG...] - TYPE SOURCE OPTIONS */
static bool parse_cgroup_mount(char *line, struct mount *mount)
{
	char *tail = strstr(line, " - cgroup");

	if (!tail)
		return false;
	*tail = '\0';
	tail += strlen(" - ");
	for (unsigned skipped = 0; skipped < 3; skipped++)
		strsep(&line, " ");
	mount->root = strsep(&line, " ");
	mount->point = strsep(&line, " ");
	mount->type = strsep(&tail, " ");
	strsep(&tail, " ");
	mount->options = tail;
	return mount->root && mount->point && mount->options;
}

struct cgroup_limits cgroup_limits(const char *process)
{
	struct cgroup_limits limits = { UINT64_MAX, UINT64_MAX };
	char *const memberships = read_text(process, "cgroup");
	char *const mounts = read_text(process, "mountinfo");
	struct mount mount;

	for (char *rest = mounts, *line; memberships && (line = strsep(&rest, "\n"));)
		if (parse_cgroup_mount(line, &mount))
			apply_mount(&limits, &mount, memberships);
	free(mounts);
	free(memberships);
	return limits;
}
