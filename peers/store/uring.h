/*
 * The fast path of stores that are files: aligned reads and writes through io_uring, with one
 * system call for a batch. Whatever does not go through whole is for a thread to do instead.
 */
#ifndef PEERS_STORE_URING_H
#define PEERS_STORE_URING_H

#include "peers/store/driver.h"
#include "peers/store/raw.h"

struct uring;

/* `whole` says whether every byte was transferred. */
typedef void uring_done_fn(void *context, struct store_job *job, bool whole);

/*
 * Returns NULL where io_uring is forbidden; all the others accept that. The files `lock` and
 * `fence` stay open, and so locked, until the last request has ended, even if this process dies
 * before. These two block.
 */
struct uring *uring_open(int lock, int fence, uring_done_fn *done, void *context);
void uring_close(struct uring *uring);

int uring_start(struct uring *uring, struct loop *loop, struct store *store);
void uring_stop(struct uring *uring);

/* Returns false if the job is not one for the ring, or the ring is full. */
bool uring_queue(struct uring *uring, const struct raw_file *file, struct store_job *job);
void uring_end_batch(struct uring *uring);

#endif
