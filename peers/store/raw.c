#include "peers/store/raw.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "peers/runtime/clock.h"

#define PAGE (4 * KIB)
#define CHUNK (256 * KIB)
#define LOCK_PATIENCE (2 * SECOND)
#define LOCK_RETRY (5 * MILLISECOND)

/* 0 if there is no direct I/O. */
static uint32_t direct_alignment(const struct raw_file *file)
{
	int sector;

	if (file->device && !ioctl(file->fd, BLKSSZGET, &sector))
		return (uint32_t)sector;
#ifdef STATX_DIOALIGN
	struct statx status;

	if (!statx(file->fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) &&
	    (status.stx_mask & STATX_DIOALIGN))
		return status.stx_dio_mem_align <= PAGE ? status.stx_dio_offset_align : 0;
#endif
	return PAGE;
}

void raw_go_direct(struct raw_file *file)
{
	const uint32_t alignment = direct_alignment(file);

	file->block = alignment > 1 && !fcntl(file->fd, F_SETFL, O_DIRECT) ? alignment : 1;
}

static int64_t read_aligned(const struct raw_file *file, char *data, size_t length, uint64_t offset)
{
	struct stat status;
	size_t done = 0;

	while (done < length) {
		const size_t from = round_down(done, file->block);
		const ssize_t got = TEMP_FAILURE_RETRY(pread(file->fd, data + from,
							     raw_portion(file, length - from),
							     (off_t)(offset + from)));

		if (got <= 0)
			return got ? -errno : (int64_t)from;
		const bool progress = from + (size_t)got > done;

		done = from + (size_t)got;
		if (done % file->block == 0)
			continue;
		/* Direct I/O cannot go on from here to see whether this was the end. */
		if (fstat(file->fd, &status))
			return -errno;
		if ((uint64_t)status.st_size <= offset + done)
			break;
		if (!progress)
			return -EIO;
	}
	return (int64_t)done;
}

int64_t raw_read(const struct raw_file *file, char *data, size_t length, uint64_t offset)
{
	if (raw_aligned(file, offset, length))
		return read_aligned(file, data, length, offset);
	const size_t skip = offset % file->block, whole = round_up(skip + length, file->block);
	char *const bounce = xzalloc_aligned(PAGE, whole);
	int64_t got = read_aligned(file, bounce, whole, offset - skip);

	if (got > 0) {
		got = (int64_t)min_u64(excess((uint64_t)got, skip), length);
		memcpy(data, bounce + skip, (size_t)got);
	}
	free(bounce);
	return got;
}

static int write_aligned(const struct raw_file *file, const char *data, size_t length,
			 uint64_t offset)
{
	for (size_t done = 0; done < length;) {
		const ssize_t put = TEMP_FAILURE_RETRY(pwrite(file->fd, data + done,
							      raw_portion(file, length - done),
							      (off_t)(offset + done)));

		if (put < (ssize_t)file->block)
			return put < 0 ? -errno : -EIO;
		done += round_down((size_t)put, file->block);
	}
	return 0;
}

/*
 * Padding a direct write would make the file longer than it should be, if only until a truncation
 * that a crash can prevent. So this goes through the page cache, and then takes the pages out.
 */
static int write_buffered(const struct raw_file *file, const char *data, size_t length,
			  uint64_t offset)
{
	const uint64_t page = (uint64_t)getpagesize(), start = round_down(offset, page);
	const uint64_t span = round_up(offset + length, page) - start;
	char path[32];

	format_into(path, sizeof(path), "/proc/self/fd/%d", file->fd);
	const struct raw_file buffered = { .fd = open(path, O_WRONLY | O_CLOEXEC), .block = 1 };

	if (buffered.fd < 0)
		return -errno;
	int status = write_aligned(&buffered, data, length, offset);

	if (!status && sync_file_range(buffered.fd, (off_t)start, (off_t)span,
				       SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE |
					       SYNC_FILE_RANGE_WAIT_AFTER))
		status = errno == ENOSYS ? 0 : -errno;
	(void)posix_fadvise(buffered.fd, (off_t)start, (off_t)span, POSIX_FADV_DONTNEED);
	return close(buffered.fd) && !status ? -errno : status;
}

int raw_write(const struct raw_file *file, const char *data, size_t length, uint64_t offset)
{
	return raw_aligned(file, offset, length) ? write_aligned(file, data, length, offset)
						 : write_buffered(file, data, length, offset);
}

static int write_zeros(const struct raw_file *file, uint64_t offset, uint64_t end)
{
	char *const zeros = xzalloc_aligned(PAGE, CHUNK);
	int status = 0;

	while (offset < end && !status) {
		const uint64_t length = min_u64(end - offset, CHUNK - offset % CHUNK);

		status = raw_write(file, zeros, length, offset);
		offset += length;
	}
	free(zeros);
	return status;
}

static int allocate(const struct raw_file *file, int mode, uint64_t offset, uint64_t length)
{
	return TEMP_FAILURE_RETRY(fallocate(file->fd, mode, (off_t)offset, (off_t)length)) ? -errno
											   : 0;
}

static int punch(const struct raw_file *file, uint64_t offset, uint64_t length)
{
	return allocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, length);
}

/* Splitting an extent can take space that overwriting it does not. */
static bool writing_may_help(int status)
{
	return status == -EOPNOTSUPP || status == -ENOSYS || status == -EINVAL || status == -ENOSPC;
}

static int zero_device(const struct raw_file *file, uint64_t offset, uint64_t end,
		       enum raw_zeroing how)
{
	const uint64_t first = min_u64(round_up(offset, file->block), end);
	const uint64_t last = max_u64(round_down(end, file->block), first);
	const uint64_t range[2] = { first, last - first };

	if (first < last && (how == RAW_ALLOCATE || punch(file, first, last - first))) {
		if (how == RAW_DISCARD)
			return 0;
		if (ioctl(file->fd, BLKZEROOUT, range))
			return write_zeros(file, offset, end);
	}
	const int status = offset < first ? write_zeros(file, offset, first) : 0;

	return status || last == end ? status : write_zeros(file, last, end);
}

enum raw_zeroing raw_zeroing_of(const struct xseg_request *request)
{
	if (request->op == XSEG_DISCARD)
		return RAW_DISCARD;
	return request->flags & XSEG_NO_HOLE ? RAW_ALLOCATE : RAW_PUNCH;
}

int raw_zero(const struct raw_file *file, uint64_t offset, uint64_t length, enum raw_zeroing how)
{
	struct stat found;

	if (file->device)
		return zero_device(file, offset, offset + length, how);
	const int status = how == RAW_ALLOCATE
				   ? allocate(file, FALLOC_FL_ZERO_RANGE, offset, length)
				   : punch(file, offset, length);

	if (!writing_may_help(status))
		return status;
	if (how != RAW_PUNCH)
		return how == RAW_DISCARD ? 0 : write_zeros(file, offset, offset + length);
	if (fstat(file->fd, &found))
		return -errno;
	return write_zeros(file, offset, min_u64(offset + length, (uint64_t)found.st_size));
}

static int copy_by_hand(int from, int to, uint64_t at, uint64_t end)
{
	const struct raw_file source = { .fd = from, .block = 1 }, copy = { .fd = to, .block = 1 };
	char *const buffer = xzalloc(CHUNK);
	int status = 0;

	for (; at < end && !status; at += CHUNK) {
		const int64_t got = read_aligned(&source, buffer, min_u64(end - at, CHUNK), at);

		status = got < 0 ? (int)got : write_aligned(&copy, buffer, (size_t)got, at);
	}
	free(buffer);
	return status;
}

static int copy_extent(int from, int to, off_t at, off_t end)
{
	for (off_t out = at; at < end;)
		if (copy_file_range(from, &at, to, &out, (size_t)(end - at), 0) <= 0)
			return copy_by_hand(from, to, (uint64_t)at, (uint64_t)end);
	return 0;
}

static int copy_extents(int from, int to)
{
	struct stat source;
	int status = 0;

	if (fstat(from, &source) || ftruncate(to, source.st_size))
		return -errno;
	for (off_t at = 0; at < source.st_size && !status;) {
		const off_t data = lseek(from, at, SEEK_DATA);

		if (data < 0 && errno == ENXIO)
			break;
		const off_t hole = data < 0 ? -1 : lseek(from, data, SEEK_HOLE);
		const off_t end = hole > data && hole < source.st_size ? hole : source.st_size;

		status = copy_extent(from, to, data < 0 ? at : data, end);
		at = end;
	}
	return status;
}

int raw_copy(int from, int to)
{
	int status = ioctl(to, FICLONE, from) ? copy_extents(from, to) : 0;

	if (!status && fdatasync(to))
		status = -errno;
	(void)posix_fadvise(from, 0, 0, POSIX_FADV_DONTNEED);
	(void)posix_fadvise(to, 0, 0, POSIX_FADV_DONTNEED);
	return status;
}

int raw_lock(int fd, bool exclusive)
{
	const uint64_t deadline = clock_now() + LOCK_PATIENCE;

	while (flock(fd, (exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB)) {
		if (errno != EWOULDBLOCK && errno != EINTR)
			return -errno;
		if (clock_now() > deadline)
			return -EBUSY;
		clock_sleep(LOCK_RETRY);
	}
	return 0;
}

bool raw_unreachable(int status)
{
	switch (-status) {
	case ESTALE:
	case ENOTCONN:
	case ECONNABORTED:
	case ETIMEDOUT:
	case EHOSTDOWN:
	case EHOSTUNREACH:
	case ENOLINK:
	case ENODEV:
	case ENXIO:
	case ENOMEDIUM:
		return true;
	default:
		return false;
	}
}
