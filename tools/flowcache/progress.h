/* A progress bar on standard error, if that is a terminal. Print nothing else until it has ended.
 */
#ifndef TOOLS_FLOWCACHE_PROGRESS_H
#define TOOLS_FLOWCACHE_PROGRESS_H

#include "xtypes/base.h"

struct progress {
	bool shown;
	uint64_t total, done; /* bytes; a total of 0 is not known */
	uint64_t began, drawn_at, drawn_done;
	double rate; /* bytes a second, lately */
};

void progress_begin(struct progress *progress, uint64_t total);
/* Cheap enough to call for each piece of work. */
void progress_update(struct progress *progress, uint64_t done);
/* Leaves the bar on a line of its own, with the rate and the time of the whole. */
void progress_end(struct progress *progress);

#endif
