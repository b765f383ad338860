#include "tools/flowcache/interrupt.h"

#include <signal.h>
#include <unistd.h>

enum {
	GRACE_SECONDS = 10
};

static volatile sig_atomic_t caught;

static void handle(int number, void (*handler)(int))
{
	struct sigaction action = { .sa_handler = handler };

	sigfillset(&action.sa_mask);
	const int status = sigaction(number, &action, NULL);

	xassert(!status);
}

static void note_signal(int number)
{
	if (caught || number == SIGALRM) {
		const int fatal = caught ? caught : number;

		(void)signal(fatal, SIG_DFL);
		(void)raise(fatal);
	} else {
		caught = number;
		alarm(GRACE_SECONDS);
	}
}

void interrupt_catch(void)
{
	struct sigaction hangup;

	handle(SIGALRM, note_signal);
	handle(SIGINT, note_signal);
	handle(SIGTERM, note_signal);
	/* Under nohup it stays ignored. */
	if (!sigaction(SIGHUP, NULL, &hangup) && hangup.sa_handler != SIG_IGN)
		handle(SIGHUP, note_signal);
}

int interrupt_check(struct error *error)
{
	return caught ? error_set(error, -EINTR, "interrupted") : 0;
}
