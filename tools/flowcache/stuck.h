/* What `status` says is stuck: each has what, since, seconds and why. */
#ifndef TOOLS_FLOWCACHE_STUCK_H
#define TOOLS_FLOWCACHE_STUCK_H

#include "tools/flowcache/session.h"

/* "running", "absent", "not answering" or "crash loop". */
const char *peer_state(const struct xseg *segment, enum role role);

bool peer_is_silent(const struct xseg *segment, enum role role);

/* Peers, and then the flows in `answer`, which is `cached`'s status or NULL. */
json_t *stuck_list(const struct session *session, const json_t *answer);

void stuck_print(const json_t *stuck);

#endif
