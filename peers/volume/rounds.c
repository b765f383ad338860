#include "peers/volume/rounds.h"

#include "peers/volume/stock.h"
#include "peers/volume/tender.h"

static void run(struct thread_work *work)
{
	struct rounds *const rounds = container_of(work, struct rounds, work);

	rounds->command.unasked = true;
	if (rounds->last) {
		stock_last_round(&rounds->command);
		return;
	}
	stock_round(rounds->stock, &rounds->command);
	tender_round(rounds->tender, &rounds->command);
}

static void rest(struct thread_work *work)
{
	struct rounds *const rounds = container_of(work, struct rounds, work);

	rounds->running = false;
	loop_timer_set(rounds->loop, &rounds->timer,
		       rounds->stopping ? NEVER : loop_now(rounds->loop) + TENDER_INTERVAL);
	if (rounds->stopping)
		rounds->ended(rounds);
}

static void begin(struct rounds *rounds)
{
	rounds->running = true;
	thread_pool_submit(rounds->pool, &rounds->work);
}

static void timer_fired(struct loop_timer *timer)
{
	struct rounds *const rounds = container_of(timer, struct rounds, timer);

	if (rounds->last)
		bridge_shut(rounds->command.caller.bridge);
	else
		begin(rounds);
}

void rounds_init(struct rounds *rounds)
{
	rounds->tender = tender_create();
	rounds->stock = stock_create();
	rounds->timer.fire = timer_fired;
	rounds->work = (struct thread_work){ .run = run, .done = rest };
}

void rounds_destroy(struct rounds *rounds)
{
	loop_timer_set(rounds->loop, &rounds->timer, NEVER);
	tender_destroy(rounds->tender);
	stock_destroy(rounds->stock);
}

void rounds_start(struct rounds *rounds)
{
	loop_timer_set(rounds->loop, &rounds->timer, 0);
}

void rounds_stop(struct rounds *rounds)
{
	rounds->stopping = true;
	loop_timer_set(rounds->loop, &rounds->timer, NEVER);
}

void rounds_run_last(struct rounds *rounds)
{
	rounds->last = true;
	loop_timer_set(rounds->loop, &rounds->timer,
		       loop_now(rounds->loop) + STOCK_LAST_ROUND_TIMEOUT);
	begin(rounds);
}
