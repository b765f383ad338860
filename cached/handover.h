/* Passing a departing payer's clean buckets to the other flows that refer to the same object. */
#ifndef CACHED_HANDOVER_H
#define CACHED_HANDOVER_H

#include "cached/object.h"

/*
 * Passes on as many as the heirs have room for without evicting anything; the rest stay the
 * payer's. A flow that `drop` covers is no heir.
 */
void handover(struct flow_object *payer, const struct request *drop);

#endif
