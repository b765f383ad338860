/*
 * Names go out in the order of their hashes, and the cursor is the first hash that has not. A
 * position in the directory would be simpler, but not every file system keeps those valid while
 * others add and remove names. This way each name that stays is listed exactly once.
 *
 * One scan of the directory fills a window of many pages. A first page always scans afresh, so no
 * listing is answered from a scan that is older than itself.
 */
#include "peers/store/directory/listing.h"

#include <dirent.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "peers/store/directory/names.h"
#include "xtypes/xhash.h"

/* Ranks are even, which leaves a bit to tell a cursor in a slot's memo from none. */
#define NOTED UINT64_C(1)
#define NO_RANK UINT64_MAX

enum {
	WINDOWS = 8,
	WINDOW_NAMES = 16384
};

struct entry {
	uint64_t rank;
	char *leaf;
};

/* One directory's names with ranks from `first` to before `beyond`. */
struct window {
	pthread_mutex_t lock;
	struct object_path path;
	bool groups; /* of the namespace, rather than its objects */
	uint64_t first, beyond;
	struct entry *entries;
	size_t count;
};

struct listings {
	struct window windows[WINDOWS]; /* by the hash of the directory */
};

static void empty(struct window *window)
{
	for (size_t i = 0; i < window->count; i++)
		free(window->entries[i].leaf);
	free(window->entries);
	window->count = 0;
	window->entries = NULL;
	window->first = window->beyond = 0;
}

struct listings *listings_create(void)
{
	struct listings *const listings = xzalloc(sizeof(*listings));

	for (unsigned i = 0; i < WINDOWS; i++)
		pthread_mutex_init(&listings->windows[i].lock, NULL);
	return listings;
}

void listings_destroy(struct listings *listings)
{
	for (unsigned i = 0; i < WINDOWS; i++) {
		empty(&listings->windows[i]);
		pthread_mutex_destroy(&listings->windows[i].lock);
	}
	free(listings);
}

static int compare_ranks(const void *a, const void *b)
{
	const struct entry *const one = a, *const other = b;

	return (one->rank > other->rank) - (one->rank < other->rank);
}

/* Sorts the names, and lowers `beyond` until they are few enough. */
static void trim(struct window *window)
{
	qsort(window->entries, window->count, sizeof(*window->entries), compare_ranks);
	if (window->count > WINDOW_NAMES)
		window->beyond = window->entries[WINDOW_NAMES].rank;
	while (window->count && window->entries[window->count - 1].rank >= window->beyond)
		free(window->entries[--window->count].leaf);
}

static bool is_object(const char *file, size_t prefix_length, char leaf[XSEG_NAME_MAX + 1])
{
	/* Some files are spelled well, though no object's name leads to them. */
	return leaf_of_file(file, leaf) &&
	       (prefix_length ? prefix_length + strlen(leaf) <= XSEG_NAME_MAX
			      : *leaf && !strchr(leaf, '/'));
}

/* Sets errno if it fails. */
static DIR *open_stream(int parent, const char *path)
{
	const int fd = openat(parent, path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	DIR *const stream = fd < 0 ? NULL : fdopendir(fd);
	const int cause = errno;

	if (fd >= 0 && !stream)
		close(fd);
	errno = cause;
	return stream;
}

/* A crash can leave a group's directory empty. One that cannot be read is taken not to be. */
static bool is_group(int parent, const char *file, char group[XSEG_NAME_MAX + 1])
{
	char leaf[XSEG_NAME_MAX + 1];
	const struct dirent *entry;

	if (!group_of_file(file, group))
		return false;
	DIR *const stream = open_stream(parent, file);

	if (!stream)
		return errno != ENOENT && errno != ENOTDIR;
	do {
		errno = 0;
		entry = readdir(stream);
	} while (entry && !is_object(entry->d_name, strlen(group), leaf));
	const bool occupied = entry || errno;

	closedir(stream);
	return occupied;
}

static void offer(struct window *window, int parent, size_t prefix_length, const char *file)
{
	const uint64_t rank = xhash(file, strlen(file), 0) & ~NOTED;
	char leaf[XSEG_NAME_MAX + 1];

	if (rank < window->first || rank >= window->beyond)
		return;
	if (window->groups ? !is_group(parent, file, leaf) : !is_object(file, prefix_length, leaf))
		return;
	window->entries[window->count++] = (struct entry){ rank, xstrdup(leaf) };
	if (window->count == 2 * (size_t)WINDOW_NAMES)
		trim(window);
}

static int scan(struct window *window, int root, size_t prefix_length)
{
	DIR *const stream = open_stream(root, window->path.parent);

	if (!stream)
		return errno == ENOENT ? 0 : -errno;
	window->entries = xrealloc(NULL, 2 * (size_t)WINDOW_NAMES, sizeof(*window->entries));
	for (const struct dirent *entry; errno = 0, (entry = readdir(stream));)
		offer(window, dirfd(stream), prefix_length, entry->d_name);
	const int status = -errno;

	closedir(stream);
	trim(window);
	return status;
}

/* Names of one rank go out together, since a cursor cannot point between them. */
static int64_t fill_page(const struct window *window, const struct xseg_job *job, uint64_t *cursor)
{
	const struct xseg_request *const request = &job->request;
	const size_t room = request->length - sizeof(*cursor);
	char *const names = job->data + sizeof(*cursor);
	size_t used = 0, before_rank = 0;

	for (size_t i = 0; i < window->count; i++) {
		const struct entry *const entry = &window->entries[i];

		if (entry->rank < *cursor)
			continue;
		if (entry->rank > *cursor)
			before_rank = used;
		*cursor = entry->rank;
		const size_t size = request->name_length + strlen(entry->leaf) + 1;

		if (size > room - used)
			return before_rank ? (int64_t)before_rank : -ENOBUFS;
		stpcpy(stpcpy(names + used, request->name), entry->leaf);
		used += size;
	}
	*cursor = window->beyond == NO_RANK ? 0 : window->beyond;
	return (int64_t)used;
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

int64_t listings_page(struct listings *listings, int root, const struct xseg_job *job)
{
	const bool groups = job->request.flags & XSEG_WHOLE;
	uint64_t cursor = take_cursor(job);
	struct object_path path;
	int64_t result = 0;

	object_path_init(&path, job->request.space, job->request.name);
	struct window *const window =
		&listings->windows[xhash(path.parent, strlen(path.parent), 0) % WINDOWS];

	pthread_mutex_lock(&window->lock);
	if (!cursor || cursor < window->first || cursor >= window->beyond ||
	    window->groups != groups || strcmp(window->path.parent, path.parent) != 0) {
		empty(window);
		window->path = path;
		window->groups = groups;
		window->first = cursor;
		window->beyond = NO_RANK;
		result = scan(window, root, job->request.name_length);
	}
	if (!result)
		result = fill_page(window, job, &cursor);
	if (result < 0 || !cursor)
		empty(window);
	pthread_mutex_unlock(&window->lock);
	if (result >= 0)
		memcpy(job->data, &cursor, sizeof(cursor));
	return result;
}
