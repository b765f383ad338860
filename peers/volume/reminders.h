/* What the peer remembers of families from one collection to the next. Any thread. */
#ifndef PEERS_VOLUME_REMINDERS_H
#define PEERS_VOLUME_REMINDERS_H

#include "peers/volume/sets.h"

struct reminders *reminders_create(void);
void reminders_destroy(struct reminders *reminders);

/* Families that the tender should collect. The caller destroys what it takes, which is sorted. */
void reminders_add(struct reminders *reminders, uint64_t family);
struct indexes reminders_take(struct reminders *reminders);

/* The last few families that have passed family_confirm(). */
void reminders_note_confirmed(struct reminders *reminders, uint64_t family);
bool reminders_confirmed(struct reminders *reminders, uint64_t family);

#endif
