/* I/O at any alignment on a file or block device that may be open for direct I/O. These block. */
#ifndef PEERS_STORE_RAW_H
#define PEERS_STORE_RAW_H

#include "xseg/request.h"
#include "xtypes/fault.h"

struct raw_file {
	int fd;
	uint32_t block; /* the alignment that direct I/O needs; 1 if the descriptor is buffered */
	bool device;
};

/* Turns on direct I/O where the file system has it, and sets `block`. */
void raw_go_direct(struct raw_file *file);

static inline bool raw_aligned(const struct raw_file *file, uint64_t offset, uint64_t length)
{
	return offset % file->block == 0 && length % file->block == 0;
}

/* How much of an aligned transfer to ask of the kernel: all, but for an injected fault. */
static inline size_t raw_portion(const struct raw_file *file, size_t length)
{
	if (length / 2 >= file->block && fault_fires(FAULT_STORE_SHORT))
		return round_down(length / 2, file->block);
	return length;
}

/* Buffers are aligned to 4 KiB. Reading returns the count, which is short only at the end. */
int64_t raw_read(const struct raw_file *file, char *data, size_t length, uint64_t offset);
/* One that is not aligned must not run together with another change to the same few MiB. */
int raw_write(const struct raw_file *file, const char *data, size_t length, uint64_t offset);

enum raw_zeroing {
	RAW_DISCARD,  /* make a hole, or do nothing */
	RAW_PUNCH,    /* make a hole, or write zeros; never makes the file longer */
	RAW_ALLOCATE, /* as a write of zeros */
};

enum raw_zeroing raw_zeroing_of(const struct xseg_request *request);
/* The rule of raw_write() applies. */
int raw_zero(const struct raw_file *file, uint64_t offset, uint64_t length, enum raw_zeroing how);

/* Copies a buffered file into an empty one, holes and all, and syncs that. */
int raw_copy(int from, int to);

/* Takes an flock(), giving its holder a moment to finish dying. Fails with -EBUSY. */
int raw_lock(int fd, bool exclusive);

/* Whether an error means that the device or file server has gone, rather than that it failed. */
bool raw_unreachable(int status);

#endif
