#include "tools/flowcache/import/source.h"

#include <fcntl.h>
#include <poll.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tools/flowcache/interrupt.h"
#include "xseg/request.h"

enum {
	/* A signal that comes just before the wait for a pipe is noticed after this long. */
	POLL_MS = 200,
	PIPE_BYTES = 1 << 20
};

/* Returns fewer bytes only at the end. */
static int64_t read_pipe(const struct source *source, char *buffer, size_t length,
			 struct error *error)
{
	struct pollfd input = { .fd = source->fd, .events = POLLIN };
	size_t done = 0;

	while (done < length) {
		if (interrupt_check(error))
			return error_code(error);
		const int ready = poll(&input, 1, POLL_MS);

		if (!ready)
			continue;
		const ssize_t got = ready < 0 ? -1 : read(source->fd, buffer + done, length - done);

		if (!got)
			break;
		if (got > 0)
			done += (size_t)got;
		else if (errno != EINTR && errno != EAGAIN)
			return error_errno(error, "cannot read %s", source->name);
	}
	return (int64_t)done;
}

static int refuse_resized(const struct source *source, struct error *error)
{
	return error_set(error, -EIO, "the size of %s changed while it was being read",
			 source->name);
}

static int read_file(const struct source *source, char *buffer, size_t length, uint64_t offset,
		     struct error *error)
{
	for (size_t done = 0; done < length;) {
		const ssize_t got =
			TEMP_FAILURE_RETRY(pread(source->fd, buffer + done, length - done,
						 (off_t)(source->start + offset + done)));

		if (got < 0)
			return error_errno(error, "cannot read %s", source->name);
		if (!got)
			return refuse_resized(source, error);
		done += (size_t)got;
	}
	return 0;
}

static int probe_file(struct source *source, struct error *error)
{
	(void)posix_fadvise(source->fd, 0, 0, POSIX_FADV_SEQUENTIAL);
	source->head_length = min_u64(source->size, sizeof(source->head));
	if (read_file(source, source->head, source->head_length, 0, error))
		return error_code(error);
	if (source->size < sizeof(source->tail))
		return 0;
	return read_file(source, source->tail, sizeof(source->tail),
			 source->size - sizeof(source->tail), error);
}

static int probe_pipe(struct source *source, struct error *error)
{
	/* So that the writer goes on while we do. */
	(void)fcntl(source->fd, F_SETPIPE_SZ, PIPE_BYTES);
	const int64_t got = read_pipe(source, source->head, sizeof(source->head), error);

	if (got <= 0)
		return got ? (int)got : error_set(error, -ENODATA, "%s is empty", source->name);
	source->head_length = (size_t)got;
	source->path = NULL;
	return 0;
}

static int probe(struct source *source, struct error *error)
{
	struct stat found;

	if (fstat(source->fd, &found))
		return error_errno(error, "cannot read %s", source->name);
	if (S_ISDIR(found.st_mode))
		return error_set(error, -EISDIR, "%s is a directory, not an image", source->name);
	if (isatty(source->fd))
		return error_set(error, -EINVAL, "%s is a terminal, not an image", source->name);
	/* Some files have no size, and contents all the same. */
	if (!S_ISBLK(found.st_mode) && !(S_ISREG(found.st_mode) && found.st_size))
		return probe_pipe(source, error);
	const off_t start = lseek(source->fd, 0, SEEK_CUR), end = lseek(source->fd, 0, SEEK_END);

	if (start < 0 || end < 0)
		return error_errno(error, "cannot find the size of %s", source->name);
	if (end <= start)
		return error_set(error, -ENODATA, "%s is empty", source->name);
	source->start = (uint64_t)start;
	source->size = (uint64_t)(end - start);
	return probe_file(source, error);
}

int source_open(struct source *source, const char *path, struct error *error)
{
	/* Opening /dev/stdin fails if it is a socket, or another user's pipe. */
	const bool standard = !strcmp(path, "-") || !strcmp(path, "/dev/stdin");

	*source = (struct source){ .name = standard ? "standard input" : path,
				   .path = standard ? NULL : path };
	source->fd = standard ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0)
			      : open(path, O_RDONLY | O_NOCTTY | O_CLOEXEC);
	if (source->fd < 0)
		return error_errno(error, "cannot open %s", source->name);
	const int status = probe(source, error);

	if (status)
		source_close(source);
	return status;
}

void source_close(struct source *source)
{
	close(source->fd);
	source->fd = -1;
}

/* Where the file system cannot tell, all is data. */
static uint64_t next_data(const struct source *source)
{
	const off_t data = lseek(source->fd, (off_t)(source->start + source->position), SEEK_DATA);

	if (data < 0)
		return errno == ENXIO ? source->size : source->position;
	const uint64_t page = round_down(excess((uint64_t)data, source->start), SOURCE_PAGE);

	return min_u64(max_u64(page, source->position), source->size);
}

static int64_t next_of_file(struct source *source, char *buffer, struct error *error)
{
	const uint64_t offset = next_data(source);
	const size_t length = min_u64(source->size - offset, XSEG_WINDOW - offset % XSEG_WINDOW);

	if (!length && lseek(source->fd, 0, SEEK_END) != (off_t)(source->start + source->size))
		return refuse_resized(source, error);
	if (read_file(source, buffer, length, offset, error))
		return error_code(error);
	source->position = offset + length;
	return (int64_t)length;
}

static int64_t next_of_pipe(struct source *source, char *buffer, struct error *error)
{
	const size_t known = source->position ? 0 : source->head_length;

	/* It has ended once, and a FIFO's next writer is no part of it. */
	if (source->position % XSEG_WINDOW)
		return 0;
	memcpy(buffer, source->head, known);
	const int64_t got = read_pipe(source, buffer + known, XSEG_WINDOW - known, error);

	if (got < 0)
		return got;
	const size_t length = known + (size_t)got, fresh = min_u64(length, sizeof(source->tail));
	const size_t kept = sizeof(source->tail) - fresh;

	memmove(source->tail, source->tail + fresh, kept);
	memcpy(source->tail + kept, buffer + length - fresh, fresh);
	source->position += length;
	return (int64_t)length;
}

int64_t source_read(struct source *source, char *buffer, struct error *error)
{
	return source->size ? next_of_file(source, buffer, error)
			    : next_of_pipe(source, buffer, error);
}
