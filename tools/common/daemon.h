/* What the supervisor and the peers' processes have in common as daemons. */
#ifndef TOOLS_COMMON_DAEMON_H
#define TOOLS_COMMON_DAEMON_H

#include <sys/types.h>

#include "peers/runtime/loop.h"

/* First thing in main(): keeps a file that we open from becoming a standard stream. */
void reserve_standard_streams(void);
/* Last thing in main(): turns a failure to write standard output into a failure of the program. */
int finish_output(const char *program, int exit_status);

/*
 * Who waits to hear that a daemon serves: the reader of `fd`, which gets one line, READY_LINE or
 * the cause of the failure; and a service manager behind $NOTIFY_SOCKET.
 */
struct readiness {
	int fd; /* or -1 */
	char notify_socket[108];
};

#define READY_LINE "ready\n"

/* Takes $NOTIFY_SOCKET out of the environment: our children are not the manager's concern. */
void readiness_init(struct readiness *readiness, int fd);
/* `failure` is NULL for success. Closes the descriptor. */
void readiness_report(struct readiness *readiness, const struct error *failure);
void readiness_report_stopping(const struct readiness *readiness);
/* The reader's side. Blocks. Fails with -EPIPE if the daemon ended without a word. */
int readiness_read(int fd, struct error *error);

/* Appends standard output and standard error to a file. */
int daemon_log_to(const char *path, struct error *error);

/*
 * Forks a daemon that keeps none of our descriptors and logs to `log`. Returns twice. In the daemon
 * it returns 0 and sets `readiness->fd`. In the caller it returns the daemon's pid once that is
 * ready, or a negative errno once it has failed and ended.
 */
pid_t daemon_detach(const char *log, struct readiness *readiness, struct error *error);

/* Signals as events on a loop. */
struct signal_watch {
	void (*caught)(struct signal_watch *signals, int number);
	struct loop_watch watch;
};

/*
 * Before any thread starts. Watches SIGTERM, SIGINT, SIGCHLD and SIGUSR1, ignores the signals that
 * would end a daemon by accident, makes new files private, and raises the limit on descriptors.
 */
int daemon_prepare(struct signal_watch *signals, struct loop *loop, struct error *error);
void daemon_finish(struct signal_watch *signals, struct loop *loop);

#endif
