/* What is being imported: a file, a block device or a pipe, read once from front to back. */
#ifndef TOOLS_FLOWCACHE_IMPORT_SOURCE_H
#define TOOLS_FLOWCACHE_IMPORT_SOURCE_H

#include "tools/flowcache/import/formats.h"

#define SOURCE_PAGE (4 * KIB)

struct source {
	const char *name; /* for messages */
	const char *path; /* NULL unless another program could read the same there */
	int fd;
	uint64_t start;	   /* where in the file the image begins */
	uint64_t size;	   /* 0 for a pipe */
	uint64_t position; /* all before it has been read or skipped; in the end, the size */
	/* The first and the last bytes. A pipe has the last only once it has ended. */
	size_t head_length;
	char head[FORMAT_PROBE_BYTES], tail[FORMAT_PROBE_BYTES];
};

/* "-" is standard input. Waits for the first bytes, and fails if there are none. */
int source_open(struct source *source, const char *path, struct error *error);
void source_close(struct source *source);

/*
 * Skips any hole, and reads from a page's start to the end of its XSEG_WINDOW, or of the source.
 * The bytes end at `position`. Returns how many, 0 at the end, or a negative errno.
 */
int64_t source_read(struct source *source, char *buffer, struct error *error);

#endif
