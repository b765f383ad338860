#include "tests/unit/store/faults.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "peers/runtime/clock.h"

static struct faults none = { .direct_block = -1 };
struct faults *faults = &none;

void faults_reset(void)
{
	faults = mmap(NULL, sizeof(*faults), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1,
		      0);
	xassert(faults != MAP_FAILED);
	faults->direct_block = -1;
}

static bool fails(struct fault *fault)
{
	fault->calls++;
	while (fault->hold)
		clock_sleep(MILLISECOND);
	const int error = fault->error;

	if (error)
		errno = error;
	return error != 0;
}

static size_t cut(size_t length)
{
	return faults->transfer_most ? min_u64(length, faults->transfer_most) : length;
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */

/* The syncs go no further: no test cuts the power, and a busy disk would only make them slow. */
int fdatasync(int fd)
{
	return fails(&faults->fdatasync) || fcntl(fd, F_GETFD) < 0 ? -1 : 0;
}

int fsync(int fd)
{
	return fails(&faults->fsync) || fcntl(fd, F_GETFD) < 0 ? -1 : 0;
}

int syncfs(int fd)
{
	return fails(&faults->syncfs) || fcntl(fd, F_GETFD) < 0 ? -1 : 0;
}

int close(int fd)
{
	return syscall(SYS_close, fd) || fails(&faults->close) ? -1 : 0;
}

ssize_t pread(int fd, void *data, size_t length, off_t offset)
{
	return syscall(SYS_pread64, fd, data, cut(length), offset);
}

ssize_t pwrite(int fd, const void *data, size_t length, off_t offset)
{
	return fails(&faults->pwrite) ? -1 : syscall(SYS_pwrite64, fd, data, cut(length), offset);
}

int fallocate(int fd, int mode, off_t offset, off_t length)
{
	return fails(&faults->fallocate) ? -1
					 : (int)syscall(SYS_fallocate, fd, mode, offset, length);
}

ssize_t copy_file_range(int from, off64_t *at, int to, off64_t *out, size_t length, unsigned flags)
{
	return fails(&faults->copy_file_range)
		       ? -1
		       : syscall(SYS_copy_file_range, from, at, to, out, cut(length), flags);
}

int statx(int directory, const char *path, int flags, unsigned mask, struct statx *status)
{
	const int result = (int)syscall(SYS_statx, directory, path, flags, mask, status);

#ifdef STATX_DIOALIGN
	if (!result && faults->direct_block >= 0) {
		status->stx_mask |= STATX_DIOALIGN;
		status->stx_dio_offset_align = (uint32_t)faults->direct_block;
	}
#endif
	return result;
}

/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */
