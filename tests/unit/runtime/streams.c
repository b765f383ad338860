#include "peers/client/streams.h"
#include "tests/unit/unit.h"
#include "xtypes/xhash.h"

#define BLOCK (4 * KIB)

START_TEST(follows_as_many_streams_as_it_has_room_for)
{
	struct streams streams = { 0 };

	for (uint64_t run = 0; run < 50 * BLOCK; run += BLOCK)
		for (uint64_t stream = 1; stream <= STREAMS; stream++)
			require(streams_note(&streams, stream * GIB + run, BLOCK) == run);
}
END_TEST

static const uint64_t starts[] = { 0, GIB };

START_TEST(strays_do_not_displace_a_stream)
{
	struct streams streams = { 0 };
	uint64_t seed = 1;

	for (uint64_t run = 0; run < 50 * BLOCK; run += BLOCK) {
		require(streams_note(&streams, starts[_i] + run, BLOCK) == run);
		for (unsigned i = 0; i < (run ? 100 : STREAMS / 2); i++)
			require(!streams_note(&streams, xrandom(&seed) / 2, BLOCK));
	}
}
END_TEST

START_TEST(new_streams_replace_those_that_have_ended)
{
	struct streams streams = { 0 };

	for (uint64_t stream = 1; stream <= 5 * STREAMS; stream++)
		for (uint64_t run = 0; run < 5 * BLOCK; run += BLOCK)
			require(streams_note(&streams, stream * GIB + run, BLOCK) == run);
}
END_TEST

UNIT_CASE(streams)
{
	add_table_test(tests, strays_do_not_displace_a_stream, starts);
	tcase_add_test(tests, follows_as_many_streams_as_it_has_room_for);
	tcase_add_test(tests, new_streams_replace_those_that_have_ended);
}
