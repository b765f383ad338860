/* The payload, little-endian: u64 id, u64 size, u64 flags, the name, NUL, the location, NUL. */
#include "peers/runtime/attachment.h"

#include <dirent.h>
#include <endian.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "peers/runtime/files.h"
#include "peers/runtime/record.h"

enum {
	FLAG_READ_ONLY = 1,
	FLAG_CLONED = 2,
	ID_DIGITS = 16
};

struct payload {
	uint64_t id, size, flags;
	char strings[XSEG_RESOURCE_MAX + 1 + PATH_MAX];
};

static const struct record_kind kind = { "flcattc\n", 1, "an attached image's record" };

static struct instance_path path_of(const struct instance *instance, uint64_t id)
{
	char name[32];

	format_into(name, sizeof(name), "attached/%016" PRIx64, id);
	return instance_path(instance, name);
}

int attachment_save(const struct instance *instance, const struct attachment *attachment,
		    struct error *error)
{
	struct payload payload = { .id = htole64(attachment->id),
				   .size = htole64(attachment->size),
				   .flags = htole64((attachment->read_only ? FLAG_READ_ONLY : 0) |
						    (attachment->cloned ? FLAG_CLONED : 0)) };
	const char *const end =
		stpcpy(stpcpy(payload.strings, attachment->name) + 1, attachment->location) + 1;

	if (directory_make(instance_path(instance, "attached").text, error))
		return error_code(error);
	return record_save(&kind, path_of(instance, attachment->id).text, &payload,
			   (size_t)(end - (const char *)&payload), error);
}

/* `data` has a NUL after its `length` bytes. */
static bool decode(const char *data, size_t length, struct attachment *attachment)
{
	const size_t fixed = offsetof(struct payload, strings);
	struct payload payload;

	if (length < fixed || fixed + strlen(data + fixed) >= length)
		return false;
	memcpy(&payload, data, fixed);
	attachment->id = le64toh(payload.id);
	attachment->size = le64toh(payload.size);
	attachment->read_only = le64toh(payload.flags) & FLAG_READ_ONLY;
	attachment->cloned = le64toh(payload.flags) & FLAG_CLONED;
	return xseg_flow_name_valid(data + fixed, XSEG_RESOURCE_MAX) &&
	       format_into(attachment->name, sizeof(attachment->name), "%s", data + fixed) &&
	       format_into(attachment->location, sizeof(attachment->location), "%s",
			   data + fixed + strlen(data + fixed) + 1) &&
	       attachment->location[0];
}

int attachment_load(const struct instance *instance, uint64_t id, struct attachment *attachment,
		    struct error *error)
{
	const struct instance_path path = path_of(instance, id);
	size_t length;
	char *data;

	if (record_load(&kind, path.text, sizeof(struct payload), &data, &length, error))
		return error_code(error);
	const bool valid = decode(data, length, attachment) && attachment->id == id;

	free(data);
	return valid ? 0 : error_set(error, -EBADMSG, "cannot use %s: it is damaged", path.text);
}

bool attachment_guess_name(const struct instance *instance, uint64_t id,
			   char name[XSEG_RESOURCE_MAX + 1])
{
	const size_t at = RECORD_HEADER_BYTES + offsetof(struct payload, strings);
	struct error error;
	size_t length;
	char *data;

	if (file_read(path_of(instance, id).text, RECORD_HEADER_BYTES + sizeof(struct payload),
		      &data, &length, &error))
		return false;
	const bool legible = length > at && xseg_flow_name_valid(data + at, XSEG_RESOURCE_MAX);

	if (legible)
		format_into(name, XSEG_RESOURCE_MAX + 1, "%s", data + at);
	free(data);
	return legible;
}

int attachment_remove(const struct instance *instance, uint64_t id, struct error *error)
{
	return file_remove(path_of(instance, id).text, error);
}

static int is_record(const struct dirent *entry)
{
	return strspn(entry->d_name, "0123456789abcdef") == ID_DIGITS && !entry->d_name[ID_DIGITS];
}

int attachment_list(const struct instance *instance, uint64_t **ids, size_t *count,
		    struct error *error)
{
	const struct instance_path path = instance_path(instance, "attached");
	struct dirent **entries = NULL;
	const int found = scandir(path.text, &entries, is_record, NULL);

	if (found < 0 && errno != ENOENT)
		return error_errno(error, "cannot list %s", path.text);
	*count = found < 0 ? 0 : (size_t)found;
	*ids = xzalloc(*count * sizeof(**ids));
	for (size_t i = 0; i < *count; i++) {
		(*ids)[i] = strtoull(entries[i]->d_name, NULL, 16);
		free(entries[i]);
	}
	free(entries);
	return 0;
}
