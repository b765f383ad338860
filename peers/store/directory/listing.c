/*
 * A page of a listing. Names go out in the order of their hashes, and the cursor is the first hash
 * that has not. A position in the directory would be cheaper, but not every file system keeps those
 * valid while others add and remove names. This way each name that stays is listed exactly once.
 */
#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "peers/store/directory/directory.h"
#include "peers/store/directory/names.h"
#include "xtypes/xhash.h"

/* Ranks are even, which leaves a bit to tell a cursor in a slot's memo from none. */
#define NOTED UINT64_C(1)
#define NO_RANK UINT64_MAX

struct entry {
	uint64_t rank;
	char *name;
};

/* The names with ranks from `first` to before `beyond`. */
struct page {
	uint64_t first, beyond;
	struct entry *entries;
	size_t count, capacity;
	size_t bytes, room;
};

static int compare_ranks(const void *a, const void *b)
{
	const struct entry *const one = a, *const other = b;

	return (one->rank > other->rank) - (one->rank < other->rank);
}

/* Lowers `beyond` until the names fit. */
static void trim(struct page *page)
{
	if (page->bytes <= page->room)
		return;
	qsort(page->entries, page->count, sizeof(*page->entries), compare_ranks);
	while (page->count &&
	       (page->bytes > page->room || page->entries[page->count - 1].rank == page->beyond)) {
		const struct entry *const last = &page->entries[--page->count];

		page->beyond = last->rank;
		page->bytes -= strlen(last->name) + 1;
		free(last->name);
	}
}

static void offer(struct page *page, const struct xseg_request *request, const char *file)
{
	const uint64_t rank = xhash(file, strlen(file), 0) & ~NOTED;
	char leaf[XSEG_NAME_MAX + 1];

	if (rank < page->first || rank >= page->beyond || !leaf_of_file(file, leaf))
		return;
	const size_t length = request->name_length + strlen(leaf);

	if (!length || length > XSEG_NAME_MAX || (!request->name_length && strchr(leaf, '/')))
		return;
	if (page->count == page->capacity) {
		page->capacity = max_u64(2 * page->capacity, 64);
		page->entries = xrealloc(page->entries, page->capacity, sizeof(*page->entries));
	}
	page->entries[page->count++] = (struct entry){ rank, xformat("%s%s", request->name, leaf) };
	page->bytes += length + 1;
	if (page->bytes > 2 * page->room)
		trim(page);
}

static int scan(const struct directory *directory, const struct xseg_request *request,
		struct page *page)
{
	struct object_path path;

	object_path_init(&path, request->space, request->name);
	const int fd = openat(directory->root.fd, path.parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

	if (fd < 0)
		return errno == ENOENT ? 0 : -errno;
	DIR *const stream = fdopendir(fd);

	if (!stream) {
		const int status = -errno;

		close(fd);
		return status;
	}
	for (const struct dirent *entry; errno = 0, (entry = readdir(stream));)
		offer(page, request, entry->d_name);
	const int status = -errno;

	closedir(stream);
	return status;
}

/* The answer overwrites the cursor, which a successor would need if this peer died just then. */
static uint64_t take_cursor(const struct xseg_job *job)
{
	uint64_t cursor = atomic_load(&job->slot->memo);

	if (!cursor) {
		memcpy(&cursor, job->data, sizeof(cursor));
		atomic_store(&job->slot->memo, cursor | NOTED);
	}
	return cursor & ~NOTED;
}

int directory_list(struct directory *directory, struct store_job *job)
{
	struct page page = { .first = take_cursor(&job->base),
			     .beyond = NO_RANK,
			     .room = job->length - sizeof(uint64_t) };
	int status = scan(directory, &job->base.request, &page);
	char *out = job->base.data + sizeof(uint64_t);

	trim(&page);
	for (size_t i = 0; i < page.count; i++) {
		out = stpcpy(out, page.entries[i].name) + 1;
		free(page.entries[i].name);
	}
	free(page.entries);
	const uint64_t cursor = page.beyond == NO_RANK ? 0 : page.beyond;

	/* Names of one rank that do not fit together would be asked for again for ever. */
	if (!status && !page.count && page.beyond != NO_RANK)
		status = -ENOBUFS;
	if (!status)
		memcpy(job->base.data, &cursor, sizeof(cursor));
	job->value = page.bytes;
	return status;
}
