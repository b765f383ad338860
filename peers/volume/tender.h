/*
 * The volume peer's own round of the leases, a command that no client sends. It finishes the
 * sealing that an interrupted snapshot left, collects the objects that running volumes have
 * overwritten the last use of, and ends leases that have long been unused.
 */
#ifndef PEERS_VOLUME_TENDER_H
#define PEERS_VOLUME_TENDER_H

#include "peers/volume/command.h"

#define TENDER_INTERVAL (3 * SECOND)

struct tender *tender_create(void);
void tender_destroy(struct tender *tender);

/* One at a time. */
void tender_round(struct tender *tender, struct command *command);

#endif
