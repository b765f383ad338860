#include "peers/runtime/record.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "peers/runtime/files.h"
#include "xtypes/xhash.h"

struct header {
	char magic[8];
	uint32_t version, length;
	uint64_t checksum;
};

_Static_assert(sizeof(struct header) == RECORD_HEADER_BYTES, "the header has no padding");

static uint64_t checksum(const struct header *header, const void *record)
{
	return htole64(xhash((const char *)record + sizeof(*header), le32toh(header->length),
			     xhash(header, offsetof(struct header, checksum), 0)));
}

void record_seal(const struct record_kind *kind, void *record, size_t payload_length)
{
	struct header header = { .version = htole32(kind->version),
				 .length = htole32((uint32_t)payload_length) };

	xassert(payload_length <= UINT32_MAX);
	memcpy(header.magic, kind->magic, sizeof(header.magic));
	header.checksum = checksum(&header, record);
	memcpy(record, &header, sizeof(header));
}

int record_verify(const struct record_kind *kind, const void *record, size_t length,
		  size_t *payload_length, struct error *error)
{
	struct header header;

	if (length < sizeof(header) || memcmp(record, kind->magic, sizeof(kind->magic)) != 0)
		return error_set(error, -EBADMSG, "it is damaged, or is not %s", kind->description);
	memcpy(&header, record, sizeof(header));
	if (le32toh(header.length) > length - sizeof(header) ||
	    header.checksum != checksum(&header, record))
		return error_set(error, -EBADMSG, "it is damaged: its checksum does not match");
	if (le32toh(header.version) != kind->version)
		return error_set(error, -EPROTO,
				 "it has format version %u, and this release reads version %u",
				 le32toh(header.version), kind->version);
	*payload_length = le32toh(header.length);
	return 0;
}

int record_save(const struct record_kind *kind, const char *path, const void *payload,
		size_t length, struct error *error)
{
	char *const record = xzalloc(RECORD_HEADER_BYTES + length);

	memcpy(record + RECORD_HEADER_BYTES, payload, length);
	record_seal(kind, record, length);
	const int status = file_replace(path, record, RECORD_HEADER_BYTES + length, error);

	free(record);
	return status;
}

int record_load(const struct record_kind *kind, const char *path, size_t most, char **payload,
		size_t *length, struct error *error)
{
	size_t file_length;
	char *record;

	if (file_read(path, RECORD_HEADER_BYTES + most, &record, &file_length, error))
		return error_code(error);
	if (record_verify(kind, record, file_length, length, error)) {
		free(record);
		return error_wrap(error, "cannot use %s", path);
	}
	memmove(record, record + RECORD_HEADER_BYTES, *length);
	record[*length] = '\0';
	*payload = record;
	return 0;
}
