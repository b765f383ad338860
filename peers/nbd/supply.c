#include "peers/nbd/supply.h"

#include <stdlib.h>

#include "peers/runtime/control.h"

#define BUFFER_BYTES (18 * MIB)

enum {
	PIECES = 2 * SUPPLY_CONNECTIONS,
	COMMANDS = PIECES + SUPPLY_CONNECTIONS,
	SPARE_PARTS = 4
};

int supply_open(struct supply *supply, const struct xseg *segment, struct error *error)
{
	*supply = (struct supply){ 0 };
	if (client_open_in(&supply->client, segment, XSEG_NBD_BERTH, PIECES, BUFFER_BYTES,
			   BUFFER_BYTES, error))
		return error_code(error);
	supply->control_buffer = client_buffer_take(&supply->client, CONTROL_BUFFER_BYTES);
	supply->pieces = xzalloc(PIECES * sizeof(*supply->pieces));
	supply->commands = xzalloc(COMMANDS * sizeof(*supply->commands));
	supply->free_piece_count = PIECES;
	CDS_INIT_LIST_HEAD(&supply->free_pieces);
	CDS_INIT_LIST_HEAD(&supply->free_commands);
	for (size_t i = 0; i < PIECES; i++)
		cds_list_add_tail(&supply->pieces[i].link, &supply->free_pieces);
	for (size_t i = 0; i < COMMANDS; i++)
		cds_list_add_tail(&supply->commands[i].pieces, &supply->free_commands);
	return 0;
}

void supply_close(struct supply *supply)
{
	client_close(&supply->client);
	free(supply->pieces);
	free(supply->commands);
	*supply = (struct supply){ 0 };
}

char *supply_borrow_control_buffer(struct supply *supply)
{
	if (supply->control_buffer_lent)
		return NULL;
	supply->control_buffer_lent = true;
	return supply->control_buffer;
}

void supply_return_control_buffer(struct supply *supply)
{
	supply->control_buffer_lent = false;
	supply->replenished = true;
}

/*
 * A disk's readahead takes slots without a piece, but like us only while more than half of them
 * are free. So there is a slot for every piece when it comes to be submitted.
 */
static size_t piece_threshold(const struct supply *supply)
{
	const size_t unused =
		min_u64(supply->free_piece_count, xseg_port_free_slots(supply->client.port));

	return excess(unused, SUPPLY_CONNECTIONS) / SPARE_PARTS;
}

static size_t page_threshold(const struct supply *supply)
{
	return excess(supply->client.buffers.free_pages, SUPPLY_CONNECTIONS) / SPARE_PARTS;
}

bool share_may_grow(const struct share *share)
{
	return !share->pieces || (share->pieces < piece_threshold(share->supply) &&
				  share->pages < page_threshold(share->supply));
}

struct piece *piece_take(struct share *share, size_t bytes)
{
	struct supply *const supply = share->supply;
	char *buffer = NULL;

	if (!share_may_grow(share))
		return NULL;
	if (bytes) {
		bytes = min_u64(bytes, max_u64(page_threshold(supply), 1) * XARENA_PAGE);
		buffer = xarena_take(&supply->client.buffers, 1, &bytes);
	}
	xassert(supply->free_piece_count && (buffer || !bytes));
	struct piece *const piece = cds_list_first_entry(&supply->free_pieces, struct piece, link);

	cds_list_del(&piece->link);
	supply->free_piece_count--;
	*piece = (struct piece){ .share = share, .buffer = buffer, .capacity = (uint32_t)bytes };
	CDS_INIT_LIST_HEAD(&piece->link);
	share->pieces++;
	share->pages += div_round_up(bytes, XARENA_PAGE);
	return piece;
}

void piece_give(struct piece *piece)
{
	struct share *const share = piece->share;
	struct supply *const supply = share->supply;

	if (piece->buffer)
		client_buffer_give(&supply->client, piece->buffer);
	share->pieces--;
	share->pages -= div_round_up(piece->capacity, XARENA_PAGE);
	cds_list_move(&piece->link, &supply->free_pieces);
	supply->free_piece_count++;
	supply->replenished = true;
}

struct command *command_take(struct supply *supply)
{
	xassert(!cds_list_empty(&supply->free_commands));
	struct command *const command =
		cds_list_first_entry(&supply->free_commands, struct command, pieces);

	cds_list_del(&command->pieces);
	*command = (struct command){ 0 };
	CDS_INIT_LIST_HEAD(&command->pieces);
	return command;
}

void command_give(struct supply *supply, struct command *command)
{
	xassert(cds_list_empty(&command->pieces));
	cds_list_add(&command->pieces, &supply->free_commands);
}
