/*
 * The volume peer answers into the supply's one control buffer. The names move from there into the
 * session's piece at once, so that a slow client never keeps the buffer. Those that do not fit are
 * asked for again: the listing is sorted by name, and goes on after any name.
 */
#include "peers/nbd/exports.h"

#include <string.h>

#include "peers/runtime/control.h"

#define QUESTION_BYTES (CONTROL_BUFFER_BYTES - CONTROL_ANSWER_BYTES)

void exports_begin(struct session *session)
{
	session->handshake.listing = true;
	session->handshake.last_listed[0] = '\0';
}

/* Returns the end of what it put into the piece, or NULL if the page is not a listing. */
static char *put_page(struct handshake *handshake, const json_t *page, struct piece *piece)
{
	const json_t *const items = json_object_get(page, "items");
	const char *const limit = piece->buffer + piece->capacity - NBD_OPTION_REPLY_BYTES;
	char *at = piece->buffer;

	for (size_t i = 0; i < json_array_size(items); i++) {
		const char *const name =
			json_string_value(json_object_get(json_array_get(items, i), "name"));

		if (!name || strlen(name) >= sizeof(handshake->last_listed))
			return NULL;
		if (wire_listed_bytes(name) > (size_t)(limit - at))
			return at;
		at = wire_put_listed(at, name);
		memcpy(handshake->last_listed, name, strlen(name) + 1);
	}
	if (json_object_get(page, "next"))
		return at > piece->buffer ? at : NULL;
	handshake->listing = false;
	return json_is_array(items) ? wire_put_ack(at, NBD_OPT_LIST) : NULL;
}

static char *put_failure(int status, const char *text, size_t length, struct piece *piece)
{
	struct error error;

	if (status && length)
		(void)error_set(&error, status, "%.*s", (int)length, text);
	else
		(void)error_with(&error, status ? status : -EPROTO, "cannot list the volumes");
	return wire_put_refusal(piece->buffer, NBD_OPT_LIST, exports_refusal(status), error.text);
}

static void page_came(void *context, int status, uint64_t value)
{
	struct piece *const piece = context;
	struct session *const session = container_of(piece->share, struct session, share);
	const char *const answer = session->share.supply->control_buffer + piece->offset;
	const size_t length = min_u64(value, CONTROL_BUFFER_BYTES - piece->offset);
	json_t *const page = status ? NULL : json_loadb(answer, length, 0, NULL);
	const char *end = page ? put_page(&session->handshake, page, piece) : NULL;

	json_decref(page);
	if (!end) {
		end = put_failure(status, answer, length, piece);
		session->handshake.listing = false;
	}
	supply_return_control_buffer(session->share.supply);
	session->handshake.asking = false;
	session->handshake.idle_seconds = 0;
	channel_queue_buffer(&session->channel, piece, end);
	session->wake(session);
}

static size_t put_question(char *buffer, const char *after)
{
	json_t *const question =
		json_pack("{s:s, s:s*}", "command", "list", "after", after[0] ? after : NULL);
	const size_t length = json_dumpb(question, buffer, QUESTION_BYTES, JSON_COMPACT);

	xassert(length && length <= QUESTION_BYTES);
	json_decref(question);
	return length;
}

enum session_state exports_step(struct session *session)
{
	struct client *const client = &session->share.supply->client;
	char *const buffer = supply_borrow_control_buffer(session->share.supply);

	if (!buffer)
		return SESSION_STARVED;
	struct piece *const piece = piece_take(&session->share, XSEG_WINDOW);
	struct xseg_request *const request =
		client_begin(client, XSEG_CONTROL, NULL, page_came, piece);

	xassert(piece && request);
	piece->offset = request->offset = put_question(buffer, session->handshake.last_listed);
	client_set_buffer(client, request, buffer, CONTROL_BUFFER_BYTES);
	client_send_to(client, request, XSEG_VOLUME_ENDPOINT);
	session->handshake.asking = true;
	return SESSION_WAITING;
}
