/*
 * Normally: UNSTARTED, STARTING, READY, STOPPING, DEAD. A process can die in any state, and is then
 * DEAD with the cause noted; a restart leads through WAITING to STARTING again. One that reports a
 * failure to start stays STARTING until it has ended.
 */
#include "tools/flowcache/supervisor/child.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "peers/runtime/clock.h"
#include "tools/common/daemon.h"
#include "tools/common/presence.h"

/* The least time from one start to the next doubles between these while lives stay brief. */
#define BACKOFF_LEAST (10 * MILLISECOND)
#define BACKOFF_MOST (2 * SECOND)
#define BRIEF_LIFE (500 * MILLISECOND)
#define SHORT_LIFE (5 * SECOND)

enum {
	CRASH_LOOP = 5 /* short lives in a row */
};

static void send_signal(const struct child *child, int number)
{
	if (child->pid && kill(child->pid, number))
		log_warning("cannot signal %s (pid %d): %m", format_roles(child->roles).text,
			    child->pid);
}

static void close_readiness(struct child *child)
{
	loop_unwatch(child->family->loop, &child->readiness);
	close(child->readiness.fd);
}

static void read_readiness(struct child *child)
{
	struct error error;
	const int status = readiness_read(child->readiness.fd, &error);

	close_readiness(child);
	if (!status) {
		child->state = CHILD_READY;
		child->has_served = true;
	} else if (status != -EPIPE) {
		child->failure = error;
	}
}

static void readiness_came(struct loop_watch *watch, uint32_t events)
{
	struct child *const child = container_of(watch, struct child, readiness);

	(void)events;
	read_readiness(child);
	child->family->changed(child->family);
}

void child_start(struct child *child)
{
	const struct family *const family = child->family;

	child->starts++;
	child->started_at = clock_now();
	child->failed_to_stop = false;
	child->failure = (struct error){ 0 };
	child->readiness.ready = readiness_came;
	if (launch_spawn(family->launch, family->instance, child->roles, &child->pid,
			 &child->readiness.fd, &child->failure)) {
		log_error("%s", child->failure.text);
		child->pid = 0;
		child->state = CHILD_DEAD;
		return;
	}
	child->state = CHILD_STARTING;
	const int status = loop_watch(family->loop, &child->readiness, EPOLLIN);

	if (status) {
		(void)error_with(&child->failure, status, "cannot watch a peer");
		close_readiness(child);
		send_signal(child, SIGKILL);
	}
}

static void start_again(struct loop_timer *timer)
{
	struct child *const child = container_of(timer, struct child, timer);

	child_start(child);
	child->family->changed(child->family);
}

void child_restart(struct child *child)
{
	const uint64_t now = clock_now(), life = now - child->started_at;

	xassert(child->state == CHILD_DEAD);
	child->short_lives = life < SHORT_LIFE ? child->short_lives + 1 : 0;
	child->brief_lives = life < BRIEF_LIFE ? child->brief_lives + 1 : 0;
	if (child->short_lives <= 1)
		child->failing_since = now;
	const uint64_t backoff =
		min_u64(BACKOFF_LEAST << min_u64(child->brief_lives, 16), BACKOFF_MOST);

	if (child->short_lives >= CRASH_LOOP)
		log_error("%s is in a crash loop: it has ended %u times in a row, last with: %s",
			  format_roles(child->roles).text, child->short_lives, child->failure.text);
	child->state = CHILD_WAITING;
	child->timer.fire = start_again;
	loop_timer_set(child->family->loop, &child->timer,
		       child->brief_lives > 1 ? child->started_at + backoff : 0);
}

bool child_deserves_retry(const struct child *child)
{
	return child->failure.code == -ECHILD && child->starts < CRASH_LOOP;
}

uint64_t child_looping_until(const struct child *child)
{
	if (child->short_lives < CRASH_LOOP)
		return 0;
	return child->state == CHILD_READY ? child->started_at + SHORT_LIFE : NEVER;
}

static void lose_patience(struct loop_timer *timer)
{
	const struct child *const child = container_of(timer, struct child, timer);

	log_error("%s (pid %d) does not stop; killing it", format_roles(child->roles).text,
		  child->pid);
	send_signal(child, SIGKILL);
}

void child_stop(struct child *child, uint64_t timeout)
{
	xassert(child->state == CHILD_READY);
	child->state = CHILD_STOPPING;
	/* In this order, for the reason given in roster.c. */
	send_signal(child, SIGCONT);
	send_signal(child, SIGTERM);
	child->timer.fire = lose_patience;
	loop_timer_set(child->family->loop, &child->timer, clock_deadline(timeout));
}

void child_abandon(struct child *child)
{
	loop_timer_set(child->family->loop, &child->timer, NEVER);
	if (!child->pid) {
		child->state = CHILD_DEAD;
	} else if (!child->failure.code) {
		(void)error_set(&child->failure, -ECANCELED, "it was no longer needed");
		send_signal(child, SIGKILL);
	}
}

static void explain_end(struct child *child, int status)
{
	const struct roles_text name = format_roles(child->roles);
	const bool asked = child->state == CHILD_STOPPING;
	const int code = WIFEXITED(status) ? WEXITSTATUS(status) : -1;

	child->failed_to_stop = asked && code == EXIT_FAILURE;
	/* A peer that could not start has logged the cause. */
	if (child->failure.code || (asked && !code))
		return;
	if (WIFSIGNALED(status))
		(void)error_set(&child->failure, -ECHILD, "%s (pid %d) died of signal %d (%s)",
				name.text, child->pid, WTERMSIG(status),
				strsignal(WTERMSIG(status)));
	else if (child->failed_to_stop)
		(void)error_set(&child->failure, -ECHILD, "%s (pid %d) did not stop cleanly",
				name.text, child->pid);
	else if (code)
		(void)error_set(&child->failure, -ECHILD, "%s (pid %d) died with exit status %d",
				name.text, child->pid, code);
	else
		(void)error_set(&child->failure, -ECHILD, "%s (pid %d) was stopped by someone else",
				name.text, child->pid);
	log_error("%s", child->failure.text);
}

void child_reap(struct child *child)
{
	int status;

	if (!child->pid || waitpid(child->pid, &status, WNOHANG) != child->pid)
		return;
	if (child->readiness.registered)
		read_readiness(child);
	loop_timer_set(child->family->loop, &child->timer, NEVER);
	explain_end(child, status);
	child->pid = 0;
	child->state = CHILD_DEAD;
	child->family->changed(child->family);
}
