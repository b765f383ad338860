/*
 * The supervisor becomes this program, and replaces the peers as it would after a crash: that path
 * needs no store, and is the one that is tested most. Whatever would keep this release from taking
 * over is looked for first, while the old one still serves.
 */
#include <fcntl.h>
#include <spawn.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "cached/pool_format.h"
#include "tools/flowcache/command.h"
#include "tools/flowcache/supervisor/renewal.h"

static int check_running(const struct instance *instance, const struct roster *roster,
			 struct error *error)
{
	if (roster_holder(roster, ROLE_SUPERVISOR).present)
		return 0;
	for (enum role role = ROLE_STORE; role < ROLE_COUNT; role++) {
		const struct holder holder = roster_holder(roster, role);

		if (holder.present && !holder.supervised)
			return error_set(error, -ESRCH,
					 "the peers were started by a script, not by "
					 "'flowcache up', so it is for that to restart them");
	}
	return error_set(error, -ESRCH, "no supervisor is running in %s; 'flowcache up' starts one",
			 instance->directory);
}

static int check_pool(const struct instance *instance, struct error *error)
{
	const int fd = shm_open(instance->shm[INSTANCE_SHM_OWNERS], O_RDONLY, 0);
	uint32_t version = POOL_VERSION;

	if (fd < 0)
		return 0;
	const ssize_t got =
		pread(fd, &version, sizeof(version), offsetof(struct pool_header, version));

	close(fd);
	if (got != sizeof(version) || (version >= POOL_VERSION_OLDEST && version <= POOL_VERSION))
		return 0;
	return error_set(
		error, -EPROTO,
		"the cache has version %u, which this release cannot adopt; use 'flowcache "
		"down' of the release that is running, and then 'flowcache up'",
		version);
}

static int check_peer(const char *program, struct error *error)
{
	char *const argv[] = { (char *)program, "--version", NULL };
	posix_spawn_file_actions_t actions;
	int failure = posix_spawn_file_actions_init(&actions), status;
	pid_t pid;

	if (failure)
		return error_with(error, -failure, "cannot run %s", program);
	failure =
		posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
	if (!failure)
		failure = posix_spawn(&pid, program, &actions, NULL, argv, environ);
	posix_spawn_file_actions_destroy(&actions);
	if (failure)
		return error_with(error, -failure, "cannot run %s", program);
	if (TEMP_FAILURE_RETRY(waitpid(pid, &status, 0)) != pid || status)
		return error_set(error, -ENOEXEC, "%s does not run", program);
	return 0;
}

static int check_release(const struct instance *instance, struct error *error)
{
	struct launch launch = { 0 };

	settings_init(&launch.settings);
	const bool failed = launch_recall(instance, &launch.settings, error) ||
			    launch_find_program(&launch, error) ||
			    check_peer(launch.program, error) || check_pool(instance, error);

	launch_destroy(&launch);
	return failed ? error_wrap(error, "nothing was restarted") : 0;
}

static int restart(const struct instance *instance, const struct roster *roster,
		   struct error *error)
{
	char self[PATH_MAX];

	if (check_running(instance, roster, error) || check_release(instance, error))
		return error_code(error);
	if (!realpath("/proc/self/exe", self))
		return error_errno(error, "cannot find this program through /proc/self/exe");
	if (!renewal_request(instance, roster, self, error))
		return 0;
	return error_wrap(error, "the restart failed, and no data was lost");
}

int run_restart(struct invocation *invocation, struct error *error)
{
	struct instance instance;
	struct roster roster;

	if (instance_open(&instance, invocation->session.directory, false, error) ||
	    roster_open(&roster, &instance, error))
		return error_code(error);
	const int status = restart(&instance, &roster, error);

	roster_close(&roster);
	return status;
}
