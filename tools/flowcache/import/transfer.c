/*
 * The source is read into a few buffers in turn. Each run of pages that are not zero becomes one
 * write, and a buffer is free again when its writes have been answered. After a failure no more are
 * sent, but those that are out are awaited, so that none lands after the volume's removal.
 */
#include "tools/flowcache/import/transfer.h"

#include "tools/flowcache/interrupt.h"
#include "tools/flowcache/progress.h"
#include "xtypes/units.h"

enum {
	BUFFERS = TRANSFER_BYTES / XSEG_WINDOW,
	WRITES = TRANSFER_DEPTH
};

struct buffer {
	char *data;
	unsigned writes;
};

struct write {
	struct transfer *transfer;
	struct buffer *buffer; /* NULL if this is spare */
	struct disk_io io;
};

struct transfer {
	struct session *session;
	struct disk *disk;
	struct source *source;
	struct progress progress;
	int status;	/* the first failure among the replies */
	bool abandoned; /* no more replies will come */
	unsigned out;
	struct buffer buffers[BUFFERS];
	struct write writes[WRITES];
};

static void written(void *context, int status, uint64_t value)
{
	struct write *const write = context;
	struct transfer *const transfer = write->transfer;

	(void)value;
	disk_io_end(&write->io);
	write->buffer->writes--;
	write->buffer = NULL;
	transfer->out--;
	if (!transfer->status)
		transfer->status = status;
}

static int await_reply(struct transfer *transfer, struct error *error)
{
	const int status = session_wait(transfer->session, error);

	transfer->abandoned = status != 0;
	return status;
}

static int check_going(const struct transfer *transfer, struct error *error)
{
	return transfer->status ? explain_io_failure(transfer->status, error)
				: interrupt_check(error);
}

static int send_write(struct transfer *transfer, struct buffer *buffer, size_t at, size_t length,
		      uint64_t offset, struct error *error)
{
	struct write *write = transfer->writes;

	while (transfer->out == WRITES)
		if (await_reply(transfer, error))
			return error_code(error);
	while (write->buffer)
		write++;
	const int status =
		disk_io_start(transfer->disk, &write->io, XSEG_WRITE, XSEG_NO_FILL, offset, length);

	xassert(!status);
	write->transfer = transfer;
	write->buffer = buffer;
	buffer->writes++;
	transfer->out++;
	disk_send_piece(transfer->disk, &transfer->session->client, &write->io, buffer->data + at,
			(uint32_t)length, written, write);
	return 0;
}

/* The end of the run of pages from `at` on that are all zero, or all not. */
static size_t end_of_run(const char *data, size_t at, size_t length, bool zeros)
{
	while (at < length && all_zeros(data + at, min_u64(length - at, SOURCE_PAGE)) == zeros)
		at += SOURCE_PAGE;
	return min_u64(at, length);
}

static int send_buffer(struct transfer *transfer, struct buffer *buffer, size_t length,
		       struct error *error)
{
	const uint64_t offset = transfer->source->position - length;

	for (size_t at = 0, end; (at = end_of_run(buffer->data, at, length, true)) < length;
	     at = end) {
		end = end_of_run(buffer->data, at, length, false);
		if (send_write(transfer, buffer, at, end - at, offset + at, error))
			return error_code(error);
	}
	xseg_port_publish(transfer->session->client.port);
	return 0;
}

static int take_buffer(struct transfer *transfer, struct buffer **buffer, struct error *error)
{
	for (;;) {
		xseg_port_reap(transfer->session->client.port);
		if (check_going(transfer, error))
			return error_code(error);
		for (*buffer = transfer->buffers; *buffer < transfer->buffers + BUFFERS; ++*buffer)
			if (!(*buffer)->writes)
				return 0;
		if (await_reply(transfer, error))
			return error_code(error);
	}
}

static int send_all(struct transfer *transfer, struct error *error)
{
	struct source *const source = transfer->source;
	const uint64_t most = transfer->disk->layout.size;
	struct buffer *buffer;
	int64_t length;

	do {
		if (take_buffer(transfer, &buffer, error))
			return error_code(error);
		length = source_read(source, buffer->data, error);
		if (length < 0)
			return error_code(error);
		if (max_u64(source->size, source->position) > most)
			return error_set(error, -EFBIG, "%s is larger than a volume can be, %s",
					 source->name, format_size(most).text);
		if (send_buffer(transfer, buffer, (size_t)length, error))
			return error_code(error);
		progress_update(&transfer->progress, source->position);
	} while (length);
	return 0;
}

int transfer_run(struct session *session, struct disk *disk, struct source *source,
		 struct error *error)
{
	struct transfer transfer = { .session = session, .disk = disk, .source = source };
	char *const memory = client_buffer_take(&session->client, TRANSFER_BYTES);

	xassert(memory);
	for (size_t i = 0; i < BUFFERS; i++)
		transfer.buffers[i].data = memory + i * XSEG_WINDOW;
	progress_begin(&transfer.progress, source->size);
	int status = send_all(&transfer, error);

	while (transfer.out && !transfer.abandoned)
		if (await_reply(&transfer, error))
			status = error_code(error);
	progress_end(&transfer.progress);
	if (transfer.abandoned) {
		disk_close(disk);
		session_close(session);
		return status;
	}
	client_buffer_give(&session->client, memory);
	return status ? status : check_going(&transfer, error);
}
