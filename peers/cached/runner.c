#include "peers/cached/runner.h"

#include <urcu/urcu-memb.h>

#include "peers/runtime/threads.h"

static void *run(void *loop)
{
	urcu_memb_register_thread();
	loop_run(loop);
	urcu_memb_unregister_thread();
	return NULL;
}

static void halt(struct loop_task *task)
{
	loop_stop(container_of(task, struct runner, halt)->loop);
}

int runner_start(struct runner *runner, struct error *error)
{
	const int status = thread_start(&runner->thread, run, runner->loop);

	runner->running = !status;
	return status ? error_with(error, status, "cannot start a thread") : 0;
}

void runner_halt(struct runner *runner)
{
	if (!runner->running)
		return;
	runner->halt.run = halt;
	loop_post(runner->loop, &runner->halt);
	const int status = pthread_join(runner->thread, NULL);

	xassert(!status);
	runner->running = false;
}
