/*
 * The envelope of every stored record. All numbers are little-endian.
 *
 *   0   8 bytes  magic, which says what kind of record it is
 *   8   u32      version of that kind
 *   12  u32      length of the payload
 *   16  u64      XXH3-64 of the payload, seeded with XXH3-64 of the 16 bytes above
 *   24           payload
 */
#ifndef PEERS_RUNTIME_RECORD_H
#define PEERS_RUNTIME_RECORD_H

#include "xtypes/error.h"

#define RECORD_HEADER_BYTES 24

struct record_kind {
	char magic[8];
	uint32_t version;
	const char *description; /* "a volume's record" */
};

/* Writes the header of a record whose payload is in place behind it. */
void record_seal(const struct record_kind *kind, void *record, size_t payload_length);

/* Fails with -EPROTO for another version and -EBADMSG for damage. Ignores trailing bytes. */
int record_verify(const struct record_kind *kind, const void *record, size_t length,
		  size_t *payload_length, struct error *error);

/* A record in a file of its own, replaced atomically and durably. */
int record_save(const struct record_kind *kind, const char *path, const void *payload,
		size_t length, struct error *error);
/* The caller frees *payload, which has a NUL after it. Fails with -ENOENT if there is no file. */
int record_load(const struct record_kind *kind, const char *path, size_t most, char **payload,
		size_t *length, struct error *error);

#endif
