/*
 * When the inventories of leased layers are taken: once a volume has been closed, every few minutes
 * while it is open or its dirty data may still be arriving, and when the peer stops. It takes no
 * lock on a name, so a store that hangs under it keeps no volume from opening.
 */
#ifndef PEERS_VOLUME_STOCK_H
#define PEERS_VOLUME_STOCK_H

#include "peers/volume/command.h"

/* The peer cuts the last round short after this. */
#define STOCK_LAST_ROUND_TIMEOUT (5 * SECOND)

struct stock *stock_create(void);
void stock_destroy(struct stock *stock);

/* From any thread. A volume may be opened and closed between two rounds. */
void stock_note_open(struct stock *stock, uint32_t lease);

/* One round at a time. */
void stock_round(struct stock *stock, struct command *command);
void stock_last_round(struct command *command);

#endif
