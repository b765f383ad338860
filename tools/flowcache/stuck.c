#include "tools/flowcache/stuck.h"

#include <stdlib.h>
#include <string.h>

#include "peers/runtime/attachment.h"
#include "peers/runtime/clock.h"
#include "tools/flowcache/output.h"

enum condition {
	RUNNING,
	ABSENT,
	SILENT,
	CRASH_LOOP
};

static enum condition condition_of(const struct xseg *segment, enum role role)
{
	const struct board_health *const health = &board_of(segment)->health[role];
	const uint64_t now = clock_now();

	if (now < health->looping_until && xseg_held(segment, role_key(ROLE_SUPERVISOR)))
		return CRASH_LOOP;
	if (!xseg_held(segment, role_key(role)))
		return ABSENT;
	return excess(now, health->heartbeat) > HEARTBEAT_LATE ? SILENT : RUNNING;
}

const char *peer_state(const struct xseg *segment, enum role role)
{
	static const char *const states[] = { "running", "absent", "not answering", "crash loop" };

	return states[condition_of(segment, role)];
}

bool peer_is_silent(const struct xseg *segment, enum role role)
{
	return condition_of(segment, role) == SILENT;
}

/* Frees both texts. */
static json_t *add(json_t *stuck, char *what, uint64_t since, char *why)
{
	const uint64_t seconds = excess(clock_now(), since) / SECOND;
	const time_t then = time(NULL) - (time_t)seconds;
	char stamp[32] = "";
	struct tm parts;

	if (gmtime_r(&then, &parts))
		strftime(stamp, sizeof(stamp), "%FT%TZ", &parts);
	json_t *const entry = json_pack("{so ss sI so}", "what", json_of_path(what), "since", stamp,
					"seconds", (json_int_t)seconds, "why", json_of_path(why));

	free(what);
	free(why);
	json_array_append_new(stuck, entry);
	return entry;
}

static char *explain_absence(const struct xseg *segment, enum role role, const char *failure)
{
	if (role == ROLE_SUPERVISOR)
		return xstrdup("it has died, so no peer is restarted; 'flowcache up' replaces it");
	if (!xseg_held(segment, role_key(ROLE_SUPERVISOR)))
		return xstrdup("it is not running, and there is no supervisor to start it");
	return xformat("it is being started%s%s", *failure ? " again: " : "", failure);
}

static void add_peer(json_t *stuck, const struct xseg *segment, enum role role, bool unanswered)
{
	const struct board *const board = board_of(segment);
	const struct board_health *const health = &board->health[role];
	const enum condition condition = condition_of(segment, role);
	char failure[BOARD_TEXT_BYTES];

	/* Peers that a script runs have no supervisor, and need not all be there. */
	if ((condition == RUNNING && !unanswered) || (condition == ABSENT && !health->heartbeat) ||
	    (role == ROLE_SUPERVISOR && condition == ABSENT &&
	     !board->peers[ROLE_CACHED].supervised))
		return;
	char *const what =
		xformat("the %s%s", role_name(role), role == ROLE_SUPERVISOR ? "" : " peer");

	board_text_get(&health->failure, failure);
	if (condition == CRASH_LOOP)
		add(stuck, what, health->failing_since,
		    xformat("it is in a crash loop, and last ended with: %s", failure));
	else if (condition == ABSENT)
		add(stuck, what, health->heartbeat, explain_absence(segment, role, failure));
	else
		add(stuck, what, health->heartbeat,
		    xformat("its process (pid %d) does not answer", board->peers[role].pid));
}

static char *explain_store(const struct session *session, const json_t *answer, uint64_t store,
			   int status)
{
	struct attachment attachment;
	char cause[BOARD_TEXT_BYTES];
	struct error ignored;
	const char *const location =
		store == XSEG_HOME_STORE ? text_in(answer, "store")
		: attachment_load(&session->instance, store, &attachment, &ignored)
			? "of an image"
			: attachment.location;

	if (!status)
		return xformat("the store %s does not answer", location);
	if (status == -ENOSPC)
		return xformat("the store %s is full", location);
	if (status != -ENOTCONN)
		return xformat("the store %s fails: %s", location, strerror(-status));
	if (!board_find_outage(session->segment, store, cause))
		return xformat("the store %s is unreachable", location);
	return xformat("the store %s is unreachable: %s", location, cause);
}

static void add_flow(json_t *stuck, const struct session *session, const json_t *answer,
		     const json_t *flow)
{
	const uint64_t store = strtoull(text_in(flow, "store"), NULL, 16);
	const int status = (int)json_integer_value(json_object_get(flow, "status"));
	json_t *const entry = add(stuck, xstrdup(text_in(flow, "flow")), number_in(flow, "since"),
				  explain_store(session, answer, store, status));

	json_object_set(entry, "waiting", json_object_get(flow, "waiting"));
	json_object_set(entry, "dirty_bytes", json_object_get(flow, "dirty_bytes"));
}

json_t *stuck_list(const struct session *session, const json_t *answer)
{
	const uint64_t worked = number_in(answer, "workers_seen");
	json_t *const stuck = json_array();
	const json_t *flow;
	size_t index;

	for (enum role role = 0; role < ROLE_COUNT; role++)
		add_peer(stuck, session->segment, role, role == ROLE_CACHED && !answer);
	if (worked && excess(clock_now(), worked) > HEARTBEAT_LATE)
		add(stuck, xstrdup("a worker of cached"), worked, xstrdup("its thread hangs"));
	json_array_foreach(json_object_get(answer, "stuck"), index, flow)
		add_flow(stuck, session, answer, flow);
	return stuck;
}

void stuck_print(const json_t *stuck)
{
	static const struct field columns[] = {
		{ "STUCK", "what", FIELD_TEXT },
		{ "SINCE", "since", FIELD_TEXT },
		{ "SECONDS", "seconds", FIELD_COUNT },
		{ "WAITING", "waiting", FIELD_COUNT },
		{ "DIRTY", "dirty_bytes", FIELD_SIZE },
		{ "WHY", "why", FIELD_TEXT },
		{ 0 },
	};

	if (!json_array_size(stuck))
		return;
	putchar('\n');
	print_table(columns, stuck);
}
