/*
 * The one port that all connections draw on, and who may have how much of it. One thread.
 *
 * One piece and one page are held back for each connection there can be, so a connection that
 * holds nothing is never refused. The rest is spare. A connection may take from it only while it
 * holds less than a quarter of what is still spare: one alone gets plenty, and those that are
 * stuck, however many, never have it all.
 */
#ifndef PEERS_NBD_SUPPLY_H
#define PEERS_NBD_SUPPLY_H

#include <urcu/list.h>

#include "peers/client/disk.h"
#include "peers/nbd/protocol.h"

#define SUPPLY_CONNECTIONS 1024

struct session;

/* What one connection holds. */
struct share {
	struct supply *supply;
	size_t pieces, pages;
};

/*
 * The right to one slot, with or without a buffer. A piece goes to a peer once at most, and then
 * may carry a message to the client: its header, followed by the start of its buffer.
 */
struct piece {
	struct cds_list_head link; /* free, in its command, or waiting to be sent */
	struct share *share;
	struct command *command;
	char *buffer;
	uint32_t capacity;

	uint32_t length; /* its range of the volume */
	uint64_t offset;
	uint64_t value;
	bool answered;

	uint8_t header_length;
	uint32_t payload_length;
	char header[NBD_HEADER_MOST];
};

/* A client's request, from its arrival until its whole reply is queued. */
struct command {
	struct cds_list_head pieces; /* submitted and not yet queued, by offset; or the free list */
	struct session *session;
	struct nbd_request request;
	struct disk_io io;
	unsigned submitted, unanswered;
	int status;    /* the first failure */
	bool promised; /* the header of a simple reply has said that the read succeeded */
};

struct supply {
	struct client client;
	struct piece *pieces;
	struct command *commands;
	struct cds_list_head free_pieces, free_commands;
	size_t free_piece_count;
	char *control_buffer;
	bool control_buffer_lent;
	bool replenished; /* set whenever something comes back */
};

int supply_open(struct supply *supply, const struct xseg *segment, struct error *error);
/* Harmless on a zeroed supply, or one that failed to open. */
void supply_close(struct supply *supply);

/* CONTROL_BUFFER_BYTES, or NULL while another has them. Keep them for one request only. */
char *supply_borrow_control_buffer(struct supply *supply);
void supply_return_control_buffer(struct supply *supply);

bool share_may_grow(const struct share *share);

/*
 * Returns NULL unless the share may grow. The piece's capacity is `bytes`, which may be 0, or else
 * a smaller number of whole pages.
 */
struct piece *piece_take(struct share *share, size_t bytes);
void piece_give(struct piece *piece);

/* Never fails, provided that at most one of a connection's commands is without a piece. */
struct command *command_take(struct supply *supply);
void command_give(struct supply *supply, struct command *command);

#endif
