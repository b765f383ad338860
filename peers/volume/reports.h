/*
 * Answers that are too long for one reply and cannot be worked out a page at a time. The peer keeps
 * the last few in memory. Any thread may call these.
 */
#ifndef PEERS_VOLUME_REPORTS_H
#define PEERS_VOLUME_REPORTS_H

#include "peers/volume/command.h"

struct reports *reports_create(void);
void reports_destroy(struct reports *reports);

/* Answers with the first page of a listing, and keeps the rest. Takes over the reference. */
void reports_begin(struct command *command, json_t *items);

/* Answers with the page that `after` names. Fails with -ESTALE if the report is no longer kept. */
int reports_continue(struct command *command, const char *after);

#endif
