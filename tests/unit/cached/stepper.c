#include "tests/unit/cached/stepper.h"

#ifdef HAVE_STEPPER

#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "cached/shard.h"

enum {
	TRAP_FLAG = 0x100,
	PAGE_BYTES = 4096,
	STATES_MOST = 2048,
	/* A string instruction traps after each element. A prime, so that the cuts vary. */
	REPEATS_SKIPPED = 61,
};

/* The pages that one instruction has changed: two at most, unless it is a string instruction. */
struct state {
	char *pages[2];
	char contents[2][PAGE_BYTES];
	uint64_t bytes[POOL_PART_COUNT];
	struct remains remains;
};

/* Signal handlers have no other way to it. */
static struct {
	struct world *world;
	const struct client_request *request;
	int (*resize)(void *context, enum pool_part part, uint64_t bytes);
	struct sigaction old_fault, old_trap;
	char *open[2];
	greg_t instruction;
	unsigned repeats;
	struct state *states;
	size_t count, replayed;
	struct image image;
} stepper;

static struct remains remains_now(void)
{
	const struct client_request *const request = stepper.request;

	return request ? (struct remains){ request->slot.memo,
					   request->answered_in && !request->awaited }
		       : (struct remains){ 0 };
}

static void record(void)
{
	xassert(stepper.count < STATES_MOST);
	struct state *const state = &stepper.states[stepper.count++];

	for (size_t i = 0; i < ARRAY_SIZE(stepper.open); i++)
		if ((state->pages[i] = stepper.open[i]))
			memcpy(state->contents[i], stepper.open[i], PAGE_BYTES);
	memcpy(state->bytes, stepper.world->memory.bytes, sizeof(state->bytes));
	state->remains = remains_now();
}

/* The request is not in the pool, so its changes are seen only before the next change there. */
static void record_request(void)
{
	const struct remains now = remains_now(), then = stepper.states[stepper.count - 1].remains;

	if (now.memo != then.memo || now.answered != then.answered)
		record();
}

static void protect(void *start, size_t bytes, int protection)
{
	const int status = mprotect(start, bytes, protection);

	xassert(!status);
}

static void protect_pool(int protection)
{
	const struct pool_memory *const memory = &stepper.world->memory;

	for (enum pool_part part = 0; part < POOL_PART_COUNT; part++)
		protect(memory->base[part], memory->bytes[part], protection);
}

static void on_fault(int signal, siginfo_t *information, void *context)
{
	greg_t *const registers = ((ucontext_t *)context)->uc_mcontext.gregs;
	const struct pool_memory *const memory = &stepper.world->memory;
	char *const address = information->si_addr;
	const enum pool_part part = memory_part_at(stepper.world, address);

	(void)signal;
	xassert(part < POOL_PART_COUNT &&
		address < (char *)memory->base[part] + memory->bytes[part] && !stepper.open[1]);
	record_request();
	char *const page = address - (uintptr_t)address % PAGE_BYTES;

	stepper.open[stepper.open[0] != NULL] = page;
	protect(page, PAGE_BYTES, PROT_READ | PROT_WRITE);
	stepper.instruction = registers[REG_RIP];
	registers[REG_EFL] |= TRAP_FLAG;
}

static void on_trap(int signal, siginfo_t *information, void *context)
{
	greg_t *const registers = ((ucontext_t *)context)->uc_mcontext.gregs;

	(void)signal, (void)information;
	if (registers[REG_RIP] == stepper.instruction) {
		if (++stepper.repeats % REPEATS_SKIPPED == 0)
			record();
		return;
	}
	record();
	for (size_t i = 0; i < ARRAY_SIZE(stepper.open) && stepper.open[i]; i++) {
		protect(stepper.open[i], PAGE_BYTES, PROT_READ);
		stepper.open[i] = NULL;
	}
	registers[REG_EFL] &= ~TRAP_FLAG;
}

static int resize(void *context, enum pool_part part, uint64_t bytes)
{
	protect_pool(PROT_READ | PROT_WRITE);
	const int status = stepper.resize(context, part, bytes);

	protect_pool(PROT_READ);
	record();
	return status;
}

static void set_resize(int (*function)(void *context, enum pool_part part, uint64_t bytes))
{
	stepper.world->memory.resize = function;
	if (stepper.world->cache)
		stepper.world->cache->pool.memory.resize = function;
}

void stepper_start(struct world *world, const struct client_request *request)
{
	const struct sigaction fault = { .sa_sigaction = on_fault, .sa_flags = SA_SIGINFO };
	const struct sigaction trap = { .sa_sigaction = on_trap, .sa_flags = SA_SIGINFO };

	stepper.world = world;
	stepper.request = request;
	stepper.resize = world->memory.resize;
	stepper.states = xrealloc(NULL, STATES_MOST, sizeof(*stepper.states));
	stepper.count = stepper.replayed = 0;
	image_take(&stepper.image, world);
	record();
	set_resize(resize);
	require(!sigaction(SIGSEGV, &fault, &stepper.old_fault));
	require(!sigaction(SIGTRAP, &trap, &stepper.old_trap));
	protect_pool(PROT_READ);
}

void stepper_stop(void)
{
	record_request();
	protect_pool(PROT_READ | PROT_WRITE);
	require(!sigaction(SIGSEGV, &stepper.old_fault, NULL));
	require(!sigaction(SIGTRAP, &stepper.old_trap, NULL));
	set_resize(stepper.resize);
}

/* Returns whether that has made a difference. */
static bool apply(const struct state *state)
{
	struct image *const image = &stepper.image;
	bool changed = false;

	for (enum pool_part part = 0; part < POOL_PART_COUNT; part++) {
		if (image->bytes[part] == state->bytes[part])
			continue;
		image_resize(image, part, state->bytes[part]);
		changed = true;
	}
	for (size_t i = 0; i < ARRAY_SIZE(state->pages) && state->pages[i]; i++) {
		const enum pool_part part = memory_part_at(stepper.world, state->pages[i]);
		const char *const base = stepper.world->memory.base[part];
		char *const page = image_page(image, part, (uint64_t)(state->pages[i] - base));

		changed |= memcmp(page, state->contents[i], PAGE_BYTES) != 0;
		memcpy(page, state->contents[i], PAGE_BYTES);
	}
	return changed;
}

bool stepper_replay(struct remains *remains)
{
	while (stepper.replayed < stepper.count) {
		const struct state *const state = &stepper.states[stepper.replayed++];

		if (!apply(state) && state->pages[0])
			continue;
		image_restore(&stepper.image, stepper.world);
		*remains = state->remains;
		return true;
	}
	image_destroy(&stepper.image);
	free(stepper.states);
	return false;
}

#endif
