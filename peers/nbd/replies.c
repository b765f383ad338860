/*
 * A piece that has been answered is queued for the client, kept, or given back:
 *
 *   structured read   each is a chunk, in any order
 *   simple read       kept until all have come or, when streaming, all that lie before it
 *   block status      kept until all have come; the first then carries the extents
 *   any other         given back, but for the last, which carries the reply
 *
 * After a failure all are given back but the last, which carries the error. If a simple reply has
 * already promised the data, the protocol leaves only one way to say so: the channel breaks.
 */
#include "peers/nbd/replies.h"

#include <string.h>

#include "peers/runtime/log.h"

#define SECTOR 512

static void give_answered(struct command *command, const struct piece *except)
{
	struct piece *piece, *next;

	cds_list_for_each_entry_safe(piece, next, &command->pieces, link)
		if (piece->answered && piece != except)
			piece_give(piece);
}

static void queue_status(const struct command *command, struct piece *piece)
{
	const struct nbd_request *const request = &command->request;
	const bool chunked =
		command->session->structured &&
		(request->type == NBD_CMD_READ || request->type == NBD_CMD_BLOCK_STATUS);
	const char *const end =
		chunked ? wire_put_last_chunk(piece->header, request->cookie, command->status)
			: wire_put_simple_reply(piece->header, request->cookie, command->status);

	channel_queue(&command->session->channel, piece, end, 0);
}

static void queue_chunk(const struct command *command, struct piece *piece, bool last)
{
	const char *const end = wire_put_data_header(piece->header, command->request.cookie,
						     piece->offset, piece->length, last);

	channel_queue(&command->session->channel, piece, end, piece->length);
}

static void queue_in_order(struct command *command)
{
	struct piece *piece, *next;

	cds_list_for_each_entry_safe(piece, next, &command->pieces, link) {
		const char *end = piece->header;

		if (!piece->answered)
			break;
		if (!command->promised)
			end = wire_put_simple_reply(piece->header, command->request.cookie, 0);
		command->promised = true;
		channel_queue(&command->session->channel, piece, end, piece->length);
	}
}

struct extents {
	size_t count;
	struct nbd_extent list[2 * REPLIES_OBJECTS_MOST];
};

static void add_extent(struct extents *extents, uint32_t length, bool hole)
{
	if (!length)
		return;
	if (extents->count && extents->list[extents->count - 1].hole == hole)
		extents->list[extents->count - 1].length += length;
	else
		extents->list[extents->count++] = (struct nbd_extent){ length, hole };
}

/* Each piece's value is the size of its object, past which there is only a hole. */
static void queue_extents(struct command *command)
{
	const uint64_t object_size = command->session->disk.layout.object_size;
	struct piece *const first = cds_list_first_entry(&command->pieces, struct piece, link);
	struct extents extents = { 0 };
	const struct piece *piece;
	char *at = first->buffer;

	cds_list_for_each_entry(piece, &command->pieces, link) {
		const uint64_t size = round_up(min_u64(piece->value, object_size), SECTOR);
		const uint32_t data =
			(uint32_t)min_u64(excess(size, piece->offset % object_size), piece->length);

		add_extent(&extents, data, false);
		add_extent(&extents, piece->length - data, true);
	}
	if (command->request.flags & NBD_CMD_FLAG_REQ_ONE)
		extents.count = 1;
	for (size_t i = 0; i < extents.count; i++)
		at = wire_put_extent(at, extents.list[i]);
	const size_t bytes = (size_t)(at - first->buffer);

	give_answered(command, first);
	channel_queue(&command->session->channel, first,
		      wire_put_extents_header(first->header, command->request.cookie, bytes),
		      bytes);
}

static void note_failure(struct command *command, const struct piece *piece)
{
	struct session *const session = command->session;

	give_answered(command, piece);
	if (!command->promised || session->channel.broken)
		return;
	log_warning("a read of '%s' failed after its simple reply had begun, so the NBD client was "
		    "disconnected: %s",
		    session->disk.tag.names.resource, strerror(-command->status));
	channel_break(&session->channel);
}

static void end_command(struct command *command)
{
	struct session *const session = command->session;

	disk_io_end(&command->io);
	session->streaming = false;
	session->commands--;
	command_give(session->share.supply, command);
}

static void pass_on(struct command *command, struct piece *piece, bool last)
{
	const bool has_content = !command->status && piece->length;

	if (has_content && command->io.op == XSEG_READ) {
		if (command->session->structured)
			queue_chunk(command, piece, last);
		else if (last || command->session->streaming)
			queue_in_order(command);
	} else if (has_content && command->io.op == XSEG_INFO) {
		if (last)
			queue_extents(command);
	} else if (last) {
		queue_status(command, piece);
	} else {
		piece_give(piece);
	}
}

void replies_take_answer(void *context, int status, uint64_t value)
{
	struct piece *const piece = context;
	struct command *const command = piece->command;
	struct session *const session = command->session;
	const bool absent = status == -ENOENT && command->io.op == XSEG_INFO;

	piece->answered = true;
	piece->value = absent ? 0 : value;
	command->unanswered--;
	if (!command->status && !absent)
		command->status = status;
	if (unlikely(command->status))
		note_failure(command, piece);
	const bool last = !command->unanswered && command != session->current;

	pass_on(command, piece, last);
	if (last)
		end_command(command);
	session->wake(session);
}

void replies_stream(struct command *command)
{
	command->session->streaming = true;
	queue_in_order(command);
}

void replies_abandon(struct command *command)
{
	command->status = -ECONNRESET;
	give_answered(command, NULL);
	if (!command->unanswered)
		end_command(command);
}
