#include "peers/store/attached.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

/* From what the kernel remembers, so as not to wait for another volume's file server. */
static bool identify(const char *location, struct statx *status)
{
	return location[0] == '/' &&
	       !statx(AT_FDCWD, location, AT_STATX_DONT_SYNC, STATX_TYPE | STATX_INO, status);
}

static bool same_image(const char *one, const char *other)
{
	struct statx a, b;

	if (!strcmp(one, other))
		return true;
	if (!identify(one, &a) || !identify(other, &b))
		return false;
	if (S_ISBLK(a.stx_mode) && S_ISBLK(b.stx_mode))
		return a.stx_rdev_major == b.stx_rdev_major && a.stx_rdev_minor == b.stx_rdev_minor;
	return a.stx_dev_major == b.stx_dev_major && a.stx_dev_minor == b.stx_dev_minor &&
	       a.stx_ino == b.stx_ino;
}

/* Locks would miss a volume that nobody has used since the start, and any NBD export. */
static int check_rivals(const struct instance *instance, const struct attachment *attachment,
			struct error *error)
{
	struct attachment other;
	uint64_t *ids;
	size_t count;
	int status = 0;

	if (attachment_list(instance, &ids, &count, error))
		return error_code(error);
	for (size_t i = 0; i < count && !status; i++) {
		if (ids[i] == attachment->id || attachment_load(instance, ids[i], &other, error) ||
		    !other.size || (other.read_only && attachment->read_only))
			continue;
		if (same_image(attachment->location, other.location))
			status = error_set(error, -EBUSY,
					   "%s is already attached as the volume '%s'; only "
					   "read-only volumes can share an image",
					   attachment->location, other.name);
	}
	free(ids);
	return status;
}

int attached_find(const struct instance *instance, uint64_t id, struct attachment *attachment,
		  struct error *error)
{
	const int status = attachment_load(instance, id, attachment, error);

	if (status == -ENOENT)
		return error_set(error, -ENODEV, "no image is attached as %016" PRIx64, id);
	return status || attachment->size ? status : check_rivals(instance, attachment, error);
}
