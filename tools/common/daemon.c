#include "tools/common/daemon.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "peers/runtime/log.h"

enum {
	FIRST_FREE_FD = 3
};

void reserve_standard_streams(void)
{
	/* Read-only, so that writing to a stream that was closed still fails. */
	for (int fd = 0; fd < FIRST_FREE_FD; fd++)
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDONLY) != fd)
			_exit(EXIT_FAILURE);
}

int finish_output(const char *program, int exit_status)
{
	if (!fflush(stdout) && !ferror(stdout))
		return exit_status;
	fprintf(stderr, "%s: cannot write to standard output: %m\n", program);
	return exit_status ? exit_status : EXIT_FAILURE;
}

void readiness_init(struct readiness *readiness, int fd)
{
	const char *const path = getenv("NOTIFY_SOCKET");

	readiness->fd = fd;
	if (!path ||
	    !format_into(readiness->notify_socket, sizeof(readiness->notify_socket), "%s", path))
		readiness->notify_socket[0] = '\0';
	unsetenv("NOTIFY_SOCKET");
}

/* The protocol of sd_notify(3). */
static void notify(const struct readiness *readiness, const char *state)
{
	const size_t length = strlen(readiness->notify_socket);
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	if (!length)
		return;
	memcpy(address.sun_path, readiness->notify_socket, length);
	if (address.sun_path[0] == '@')
		address.sun_path[0] = '\0';
	const int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	if (fd < 0 || sendto(fd, state, strlen(state), 0, (struct sockaddr *)&address,
			     (socklen_t)(offsetof(struct sockaddr_un, sun_path) + length)) < 0)
		log_warning("cannot notify %s: %m", readiness->notify_socket);
	if (fd >= 0)
		close(fd);
}

void readiness_report(struct readiness *readiness, const struct error *failure)
{
	char *const state = failure ? xformat("STATUS=%s", failure->text)
				    : xformat("READY=1\nMAINPID=%d", getpid());

	notify(readiness, state);
	free(state);
	if (readiness->fd < 0)
		return;
	/* One write, and shorter than PIPE_BUF: the reader gets all of it at once. */
	if ((failure ? dprintf(readiness->fd, "%s\n", failure->text)
		     : dprintf(readiness->fd, READY_LINE)) < 0)
		log_warning("cannot report readiness: %m");
	close(readiness->fd);
	readiness->fd = -1;
}

void readiness_report_stopping(const struct readiness *readiness)
{
	notify(readiness, "STOPPING=1");
}

int readiness_read(int fd, struct error *error)
{
	char line[sizeof(error->text) + 1];
	const ssize_t length = TEMP_FAILURE_RETRY(read(fd, line, sizeof(line) - 1));

	if (length <= 0)
		return error_set(error, -EPIPE, "the process ended before it was ready");
	line[length] = '\0';
	if (!strcmp(line, READY_LINE))
		return 0;
	return error_set(error, -EIO, "%.*s", (int)strcspn(line, "\n"), line);
}

int daemon_log_to(const char *path, struct error *error)
{
	const int fd = open(path, O_WRONLY | O_CREAT | O_APPEND | O_NOCTTY | O_CLOEXEC, 0600);
	const int status = fd < 0 || dup2(fd, STDOUT_FILENO) < 0 || dup2(fd, STDERR_FILENO) < 0
				   ? error_errno(error, "cannot open the log %s", path)
				   : 0;

	if (fd >= 0)
		close(fd);
	return status;
}

/* A pipe that we kept would keep its reader, such as a shell's $(...), waiting for ever. */
static int leave_caller(const char *log, struct readiness *readiness, struct error *error)
{
	const int null = open("/dev/null", O_RDONLY);

	if (null < 0 || dup2(null, STDIN_FILENO) < 0 || setsid() < 0)
		return error_errno(error, "cannot detach");
	if (daemon_log_to(log, error))
		return error_code(error);
	if (chdir("/") || dup2(readiness->fd, FIRST_FREE_FD) < 0)
		return error_errno(error, "cannot detach");
	readiness->fd = FIRST_FREE_FD;
	closefrom(FIRST_FREE_FD + 1);
	return fcntl(readiness->fd, F_SETFD, FD_CLOEXEC) ? error_errno(error, "cannot detach") : 0;
}

static pid_t await_daemon(pid_t pid, int fd, const char *log, struct error *error)
{
	const int status = readiness_read(fd, error);

	if (!status)
		return pid;
	TEMP_FAILURE_RETRY(waitpid(pid, NULL, 0));
	if (status == -EPIPE)
		return error_set(error, status, "the process ended before it was ready; see %s",
				 log);
	return status;
}

pid_t daemon_detach(const char *log, struct readiness *readiness, struct error *error)
{
	int ends[2];

	if (pipe2(ends, O_CLOEXEC))
		return error_errno(error, "cannot make a pipe");
	pid_t pid = fork();

	if (!pid) {
		readiness->fd = ends[1];
		if (!leave_caller(log, readiness, error))
			return 0;
		readiness_report(readiness, error);
		_exit(EXIT_FAILURE);
	}
	if (pid < 0)
		pid = error_errno(error, "cannot start a process");
	close(ends[1]);
	if (pid > 0)
		pid = await_daemon(pid, ends[0], log, error);
	close(ends[0]);
	return pid;
}

static void read_signals(struct loop_watch *watch, uint32_t events)
{
	struct signal_watch *const signals = container_of(watch, struct signal_watch, watch);
	struct signalfd_siginfo info;

	(void)events;
	while (read(watch->fd, &info, sizeof(info)) == sizeof(info))
		signals->caught(signals, (int)info.ssi_signo);
}

static void raise_descriptor_limit(void)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit))
		return;
	limit.rlim_cur = limit.rlim_max;
	if (setrlimit(RLIMIT_NOFILE, &limit))
		log_warning("cannot raise the limit on open files: %m");
}

int daemon_prepare(struct signal_watch *signals, struct loop *loop, struct error *error)
{
	sigset_t watched;

	umask(077);
	raise_descriptor_limit();
	sigemptyset(&watched);
	sigaddset(&watched, SIGTERM);
	sigaddset(&watched, SIGINT);
	sigaddset(&watched, SIGCHLD);
	sigaddset(&watched, SIGUSR1);
	/* If our parent ignored SIGCHLD, the kernel would reap our children unseen. */
	if (signal(SIGPIPE, SIG_IGN) == SIG_ERR || signal(SIGHUP, SIG_IGN) == SIG_ERR ||
	    signal(SIGXFSZ, SIG_IGN) == SIG_ERR || signal(SIGCHLD, SIG_DFL) == SIG_ERR ||
	    sigprocmask(SIG_BLOCK, &watched, NULL))
		return error_errno(error, "cannot set up signals");
	signals->watch.ready = read_signals;
	signals->watch.fd = signalfd(-1, &watched, SFD_NONBLOCK | SFD_CLOEXEC);
	if (signals->watch.fd < 0)
		return error_errno(error, "cannot watch signals");
	const int status = loop_watch(loop, &signals->watch, EPOLLIN);

	if (status)
		close(signals->watch.fd);
	return status ? error_with(error, status, "cannot watch signals") : 0;
}

void daemon_finish(struct signal_watch *signals, struct loop *loop)
{
	if (!signals->watch.registered)
		return;
	loop_unwatch(loop, &signals->watch);
	close(signals->watch.fd);
}
