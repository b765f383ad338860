/*
 * What `flow set` has saved: the record `policies` in the instance's directory. Its payload is
 * JSON, {FLOW: {KEY: VALUE}}, with each value as it would be typed. These calls block.
 */
#ifndef PEERS_CACHED_SAVED_RULES_H
#define PEERS_CACHED_SAVED_RULES_H

#include "cached/rules.h"
#include "peers/runtime/instance.h"

/* Adds them to `rules`. */
int saved_rules_load(const struct instance *instance, struct rules *rules, struct error *error);
int saved_rules_store(const struct instance *instance, const struct rules *rules,
		      struct error *error);

#endif
