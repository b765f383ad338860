/*
 * This program's own versions of some system calls, through which the peer under test makes them.
 * A test counts, fails or holds them from its own process.
 */
#ifndef TESTS_UNIT_STORE_FAULTS_H
#define TESTS_UNIT_STORE_FAULTS_H

#include <stdatomic.h>

#include "xtypes/base.h"

struct fault {
	atomic_uint calls;
	atomic_int error; /* an errno for every call, until it is 0 again */
	atomic_bool hold; /* calls wait while this is set */
};

struct faults {
	struct fault fdatasync, fsync, syncfs, close, pwrite, fallocate, copy_file_range;
	atomic_uint transfer_most; /* cuts reads and writes short, unless 0 */
	atomic_int direct_block;   /* what statx() says that direct I/O needs, unless negative */
};

/* Shared with the processes that are forked after faults_reset(). */
extern struct faults *faults;

void faults_reset(void);

#endif
