#include "peers/volume/manifest.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "peers/runtime/record.h"
#include "peers/volume/family.h"
#include "peers/volume/stored.h"

#define MANIFEST_BYTES_MOST GIB

/* The runs follow. */
struct payload {
	uint64_t features; /* a reader must know every bit that is set; none is defined */
	uint64_t id;
};

_Static_assert(sizeof(struct run) == 16, "runs are stored as they are in memory");

static const struct record_kind kind = { "flcmani\n", 1, "a manifest" };

static void append(struct manifest *manifest, uint64_t layer, uint64_t first, uint64_t end)
{
	struct run *const last = manifest->count ? &manifest->runs[manifest->count - 1] : NULL;

	if (first >= end)
		return;
	if (last && last->layer == layer && last->last + UINT64_C(1) == first) {
		last->last = (uint32_t)(end - 1);
		return;
	}
	manifest->runs = room_for_one_more(manifest->runs, manifest->count, sizeof(struct run));
	manifest->runs[manifest->count++] =
		(struct run){ layer, (uint32_t)first, (uint32_t)(end - 1) };
}

static int decode(const char *record, size_t bytes, uint64_t id, struct manifest *manifest,
		  struct error *error)
{
	const char *const start = record + RECORD_HEADER_BYTES;
	struct payload payload;
	uint64_t end = 0;
	size_t length;

	if (record_verify(&kind, record, bytes, &length, error))
		return error_code(error);
	if (length < sizeof(payload))
		return error_set(error, -EBADMSG, "it is damaged: it is too short");
	memcpy(&payload, start, sizeof(payload));
	if (payload.features)
		return error_set(error, -EPROTO, "it needs features (%#llx) of a later release",
				 (unsigned long long)le64toh(payload.features));
	if (le64toh(payload.id) != id || (length - sizeof(payload)) % sizeof(struct run))
		return error_set(error, -EBADMSG, "it is damaged: it is not the one named");
	for (size_t at = sizeof(payload); at < length; at += sizeof(struct run)) {
		struct run run;

		memcpy(&run, start + at, sizeof(run));
		run = (struct run){ le64toh(run.layer), le32toh(run.first), le32toh(run.last) };
		if (!run.layer || ((run.layer ^ id) & XSEG_KIN_MASK) || run.first < end ||
		    run.last < run.first)
			return error_set(error, -EBADMSG, "it is damaged: its runs are impossible");
		end = run.last + UINT64_C(1);
		append(manifest, run.layer, run.first, end);
	}
	return 0;
}

int manifest_load(struct command *command, const struct xseg_request *object, uint64_t id,
		  struct manifest *manifest)
{
	size_t length;
	char *record;
	int status = stored_read(command, object, MANIFEST_BYTES_MOST, &record, &length);

	if (status == -EFBIG)
		return error_set(&command->error, -EBADMSG, "the manifest %s is too long",
				 object->name);
	if (status)
		return status;
	status = decode(record, length, id, manifest, &command->error);
	free(record);
	if (!status)
		return 0;
	manifest_destroy(manifest);
	return error_wrap(&command->error, "cannot use the manifest %s", object->name);
}

int manifest_read(struct command *command, uint64_t family, uint64_t id, struct manifest *manifest)
{
	const struct xseg_request object = family_manifest(family, id);
	const int status = manifest_load(command, &object, id, manifest);

	if (status == -ENOENT)
		return error_set(&command->error, -EBADMSG, "the manifest %s is missing",
				 object.name);
	return status;
}

int manifest_save(struct command *command, const struct xseg_request *object, uint64_t id,
		  const struct manifest *manifest)
{
	const struct payload payload = { .id = htole64(id) };
	const size_t length = sizeof(payload) + manifest->count * sizeof(struct run);

	if (RECORD_HEADER_BYTES + length > MANIFEST_BYTES_MOST)
		return error_set(&command->error, -EFBIG, "volume '%s' has too many objects",
				 command->name);
	char *const record = xzalloc(RECORD_HEADER_BYTES + length);
	char *at = mempcpy(record + RECORD_HEADER_BYTES, &payload, sizeof(payload));

	for (size_t i = 0; i < manifest->count; i++) {
		const struct run *const run = &manifest->runs[i];
		const struct run stored = { htole64(run->layer), htole32(run->first),
					    htole32(run->last) };

		at = mempcpy(at, &stored, sizeof(stored));
	}
	record_seal(&kind, record, length);
	const int status = stored_write(command, object, record, RECORD_HEADER_BYTES + length);

	free(record);
	return status;
}

int manifest_write(struct command *command, uint64_t family, uint64_t id,
		   const struct manifest *manifest)
{
	const struct xseg_request object = family_manifest(family, id);

	return manifest_save(command, &object, id, manifest);
}

int manifest_inherited(struct command *command, const struct map *map, struct manifest *manifest)
{
	struct manifest whole = { 0 };

	if (!map->manifest) {
		append(manifest, map->image, 0, map->image ? map->inherited : 0);
		return 0;
	}
	if (manifest_read(command, map->family, map->manifest, &whole))
		return error_code(&command->error);
	for (size_t i = 0; i < whole.count; i++)
		append(manifest, whole.runs[i].layer, whole.runs[i].first,
		       min_u64(whole.runs[i].last + UINT64_C(1), map->inherited));
	manifest_destroy(&whole);
	return 0;
}

void manifest_overlay(struct manifest *manifest, uint64_t layer, const struct indexes *indexes)
{
	struct manifest merged = { 0 };
	size_t next = 0;

	for (size_t i = 0; i < manifest->count; i++) {
		const struct run *const run = &manifest->runs[i];
		uint64_t at = run->first;

		for (; next < indexes->count && indexes->items[next] <= run->last; next++) {
			const uint64_t index = indexes->items[next];

			append(&merged, run->layer, at, index);
			append(&merged, layer, index, index + 1);
			at = max_u64(at, index + 1);
		}
		append(&merged, run->layer, at, run->last + UINT64_C(1));
	}
	for (; next < indexes->count; next++)
		append(&merged, layer, indexes->items[next], indexes->items[next] + 1);
	manifest_destroy(manifest);
	*manifest = merged;
}

bool manifest_uses(const struct manifest *manifest, uint64_t layer)
{
	for (size_t i = 0; i < manifest->count; i++)
		if (manifest->runs[i].layer == layer)
			return true;
	return false;
}

void manifest_destroy(struct manifest *manifest)
{
	free(manifest->runs);
	*manifest = (struct manifest){ 0 };
}
