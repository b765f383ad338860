/* The store's half of `flowcache check`. */
#ifndef TOOLS_FLOWCACHE_VERDICT_H
#define TOOLS_FLOWCACHE_VERDICT_H

#include "tools/flowcache/command.h"

/*
 * Has the store checked, or repaired, and says what was found on standard error unless JSON is
 * wanted. Always sets *verdict. Fails if damage or a leak remains, or the check could not end.
 */
int verdict_obtain(struct invocation *invocation, json_t **verdict, struct error *error);

#endif
