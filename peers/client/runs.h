/* Which layer has each object of a volume, as runs of indexes: sorted, and not overlapping. */
#ifndef PEERS_CLIENT_RUNS_H
#define PEERS_CLIENT_RUNS_H

#include "xtypes/base.h"

struct run {
	uint64_t layer; /* or an image's id */
	uint32_t first, last;
};

/* 0 if no run has the index. */
static inline uint64_t runs_find(const struct run *runs, size_t count, uint64_t index)
{
	size_t low = 0, high = count;

	while (low < high) {
		const size_t middle = (low + high) / 2;

		if (runs[middle].last < index)
			low = middle + 1;
		else
			high = middle;
	}
	return low < count && runs[low].first <= index ? runs[low].layer : 0;
}

#endif
