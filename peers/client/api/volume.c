/* The volume API, on a struct disk. */
#include "peers/client/api/volume.h"

#include <inttypes.h>
#include <stdlib.h>

static void destroy(struct handle *handle)
{
	disk_close(&volume_of(handle)->disk);
	free(volume_of(handle));
}

static bool send_open(struct task *task)
{
	disk_send_open(&volume_of(task->handle)->disk, &task->connection->client, task->loan,
		       task_reply, task);
	return false;
}

static bool finish_open(struct task *task)
{
	struct flowcache_volume *const volume = volume_of(task->handle);

	task->status = disk_open_finish(&volume->disk, task->loan, task->status, task->value,
					last_error());
	task->explained = true;
	if (task->status) {
		task->handle = NULL;
		volume->handle.tasks--;
		handle_close(&volume->handle);
	} else {
		*task->opened = volume;
	}
	return false;
}

int64_t flowcache_volume_open(struct flowcache *connection, const char *name,
			      struct flowcache_volume **volume, flowcache_done_fn *done,
			      void *context)
{
	static const struct task_kind kind = { "open the volume", 0, send_open, finish_open };
	struct flowcache_volume *const made = xzalloc(sizeof(*made));
	struct task *task;

	handle_init(&made->handle, connection, destroy);
	if (disk_hold(&made->disk, &connection->client, name ? name : "", last_error()) ||
	    task_take(&made->handle, &kind, NULL, done, context, &task)) {
		handle_close(&made->handle);
		return error_code(last_error());
	}
	task->opened = volume;
	task->loan_bytes = LAYOUT_REPLY_BYTES;
	return task_start(task);
}

int flowcache_volume_close(struct flowcache_volume *volume)
{
	return volume ? handle_close(&volume->handle) : 0;
}

uint64_t flowcache_volume_size(const struct flowcache_volume *volume)
{
	return volume->disk.layout.size;
}

int flowcache_volume_read_only(const struct flowcache_volume *volume)
{
	return (volume->disk.layout.flags & LAYOUT_READ_ONLY) != 0;
}

static bool send_piece(struct task *task)
{
	struct disk *const disk = &volume_of(task->handle)->disk;

	if (unlikely(!task->io.remaining))
		return task_send_nothing(task);
	const uint32_t length = disk_piece_length(disk, &task->io);

	disk_send_piece(disk, &task->connection->client, &task->io, task->data, length, task_reply,
			task);
	if (task->data)
		task->data += length;
	return task->io.remaining != 0;
}

static int refuse_range(const struct disk *disk, int status, uint64_t length, uint64_t offset)
{
	if (status == -EROFS)
		return error_set(last_error(), status, "volume '%s' is read-only",
				 disk->tag.names.resource);
	return error_set(last_error(), status,
			 "%" PRIu64 " bytes at %" PRIu64 " are not within the %" PRIu64
			 " bytes of volume '%s'",
			 length, offset, disk->layout.size, disk->tag.names.resource);
}

static int64_t start_io(struct flowcache_volume *volume, enum xseg_op op, const void *data,
			uint64_t length, uint64_t offset, const struct flowcache_options *options,
			flowcache_done_fn *done, void *context)
{
	static const struct task_kind kinds[] = {
		[XSEG_READ] = { "read the volume", TASK_READ_OPTIONS, send_piece, NULL },
		[XSEG_WRITE] = { "write the volume", TASK_WRITE_OPTIONS, send_piece, NULL },
		[XSEG_ZERO] = { "zero the range", FLOWCACHE_FUA | FLOWCACHE_NO_HOLE, send_piece,
				NULL },
		[XSEG_DISCARD] = { "discard the range", FLOWCACHE_FUA, send_piece, NULL },
	};
	struct task *task;

	if ((xseg_op_has_buffer(op) &&
	     connection_check_data(volume->handle.connection, data, length)) ||
	    task_take(&volume->handle, &kinds[op], options, done, context, &task))
		return error_code(last_error());
	const uint32_t expiry_ms = task->io.expiry_ms;
	const int status =
		disk_io_start(&volume->disk, &task->io, op, task->io.flags, offset, length);

	if (status) {
		task_give_back(task);
		return refuse_range(&volume->disk, status, length, offset);
	}
	task->io.expiry_ms = expiry_ms;
	task->data = (char *)data;
	return task_start(task);
}

int64_t flowcache_volume_read(struct flowcache_volume *volume, void *data, size_t length,
			      uint64_t offset, const struct flowcache_options *options,
			      flowcache_done_fn *done, void *context)
{
	return start_io(volume, XSEG_READ, data, length, offset, options, done, context);
}

int64_t flowcache_volume_write(struct flowcache_volume *volume, const void *data, size_t length,
			       uint64_t offset, const struct flowcache_options *options,
			       flowcache_done_fn *done, void *context)
{
	return start_io(volume, XSEG_WRITE, data, length, offset, options, done, context);
}

int64_t flowcache_volume_zero(struct flowcache_volume *volume, uint64_t length, uint64_t offset,
			      const struct flowcache_options *options, flowcache_done_fn *done,
			      void *context)
{
	return start_io(volume, XSEG_ZERO, NULL, length, offset, options, done, context);
}

int64_t flowcache_volume_discard(struct flowcache_volume *volume, uint64_t length, uint64_t offset,
				 const struct flowcache_options *options, flowcache_done_fn *done,
				 void *context)
{
	return start_io(volume, XSEG_DISCARD, NULL, length, offset, options, done, context);
}

static bool send_flush(struct task *task)
{
	disk_send_flush(&volume_of(task->handle)->disk, &task->connection->client, task_reply,
			task);
	return false;
}

int64_t flowcache_volume_flush(struct flowcache_volume *volume, flowcache_done_fn *done,
			       void *context)
{
	static const struct task_kind kind = { "flush the volume", 0, send_flush, NULL };
	struct task *task;

	if (task_take(&volume->handle, &kind, NULL, done, context, &task))
		return error_code(last_error());
	return task_start(task);
}
