#include "xtypes/xarena.h"
#include "tests/unit/unit.h"
#include "xtypes/xhash.h"

/* Not a multiple of 64, so that the last word of the bitmap is partly outside. */
enum {
	PAGES = 203
};

static char memory[PAGES * XARENA_PAGE];

struct model {
	bool taken[PAGES];
	size_t lengths[PAGES], free_pages;
};

/* The first run of `wanted` pages, else the first of the longest. Returns its length. */
static size_t best_run(const struct model *model, size_t wanted, size_t *first)
{
	size_t best = 0;

	for (size_t page = 0, run = 0; page < PAGES && best < wanted; page++) {
		run = model->taken[page] ? 0 : run + 1;
		if (run > best) {
			best = run;
			*first = page + 1 - run;
		}
	}
	return best;
}

static void take(struct xarena *arena, struct model *model, size_t least, size_t wanted)
{
	size_t first = 0, bytes = wanted;
	const size_t pages = best_run(model, div_round_up(wanted, XARENA_PAGE), &first);
	const char *const buffer = xarena_take(arena, least, &bytes);

	if (pages * XARENA_PAGE < least) {
		require(!buffer && bytes == wanted);
		return;
	}
	require(buffer == memory + first * XARENA_PAGE);
	require(bytes == min_u64(wanted, pages * XARENA_PAGE));
	memset(model->taken + first, true, pages);
	model->lengths[first] = pages;
	model->free_pages -= pages;
}

static void give_if_taken(struct xarena *arena, struct model *model, size_t page)
{
	require(xarena_owns(arena, memory + page * XARENA_PAGE) == (model->lengths[page] > 0));
	if (!model->lengths[page])
		return;
	xarena_give(arena, memory + page * XARENA_PAGE);
	memset(model->taken + page, false, model->lengths[page]);
	model->free_pages += model->lengths[page];
	model->lengths[page] = 0;
}

START_TEST(agrees_with_a_model)
{
	struct model model = { .free_pages = PAGES };
	struct xarena arena;
	uint64_t seed = 1;

	xarena_init(&arena, memory, sizeof(memory));
	for (unsigned step = 0; step < 20000; step++) {
		const size_t wanted = 1 + xrandom(&seed) % ((step % 7 ? 8 : 150) * XARENA_PAGE);

		take(&arena, &model, step % 2 ? wanted : 1 + xrandom(&seed) % wanted, wanted);
		for (unsigned i = 0; i < 10; i++)
			give_if_taken(&arena, &model, xrandom(&seed) % PAGES);
		require(xarena_free_bytes(&arena) == model.free_pages * XARENA_PAGE);
	}
	xarena_destroy(&arena);
}
END_TEST

START_TEST(owns_only_the_starts_of_its_buffers)
{
	size_t bytes = 2 * XARENA_PAGE;
	struct xarena arena;

	xarena_init(&arena, memory + XARENA_PAGE, bytes + 100);
	const char *const buffer = xarena_take(&arena, bytes, &bytes);

	ck_assert(xarena_owns(&arena, buffer));
	ck_assert(!xarena_owns(&arena, buffer + 1));
	ck_assert(!xarena_owns(&arena, buffer + XARENA_PAGE));
	ck_assert(!xarena_owns(&arena, buffer + bytes));
	ck_assert(!xarena_owns(&arena, memory));
	ck_assert_ptr_null(xarena_take(&arena, 1, &bytes));
	xarena_destroy(&arena);
}
END_TEST

UNIT_CASE(xarena)
{
	tcase_add_test(tests, agrees_with_a_model);
	tcase_add_test(tests, owns_only_the_starts_of_its_buffers);
}
