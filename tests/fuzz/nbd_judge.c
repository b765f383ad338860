#include <endian.h>
#include <stdlib.h>
#include <string.h>

#include "peers/nbd/protocol.h"
#include "tests/fuzz/nbd.h"

#define ERROR_BIT (UINT64_C(1) << 31)

enum {
	REP_ACK = 1,
	REP_INFO = 3,
	REP_META_CONTEXT = 4,
	CHUNK_NONE = 0,
	CHUNK_DATA = 1,
	CHUNK_EXTENTS = 5,
	CHUNK_ERROR = 0x8001,
};

struct asked {
	struct nbd_request request;
	uint64_t received;
	bool framed, answered;
};

struct trial {
	struct conversation *conversation;
	struct input said, heard;
	bool no_zeroes, structured, read_only;
	uint64_t bytes_acknowledged;
	struct asked *asked; /* by cookie */
};

static uint64_t take_big(struct input *input, size_t width)
{
	return be64toh(htole64(take(input, width))) >> (64 - 8 * width);
}

static struct input take_part(struct input *input, size_t length)
{
	const struct input part = { input->at, min_u64(length, input->left) };

	input->at += part.left;
	input->left -= part.left;
	return part;
}

static bool take_request(struct input *input, struct nbd_request *request)
{
	if (input->left < NBD_REQUEST_BYTES || take_big(input, 4) != REQUEST_MAGIC)
		return false;
	request->flags = (uint16_t)take_big(input, 2);
	request->type = (uint16_t)take_big(input, 2);
	request->cookie = take_big(input, 8);
	request->offset = take_big(input, 8);
	request->length = (uint32_t)take_big(input, 4);
	return true;
}

static const uint8_t *find_magic(const uint8_t *from, const uint8_t *end)
{
	const uint32_t magic = htobe32(REQUEST_MAGIC);

	return memmem(from, (size_t)(end - from), &magic, sizeof(magic));
}

void stamp_requests(uint8_t *stream, size_t length)
{
	const uint8_t *const end = stream + length;

	for (const uint8_t *at = stream; (at = find_magic(at, end)) && end - at >= 16; at += 16) {
		const uint64_t cookie = htobe64((uint64_t)(at - stream));

		memcpy(stream + (at - stream) + 8, &cookie, sizeof(cookie));
	}
}

bool was_written(struct input stream, uint64_t offset, const char *data, size_t length)
{
	const uint8_t *const end = stream.at + stream.left;
	struct nbd_request request;

	for (const uint8_t *at = stream.at; (at = find_magic(at, end)); at++) {
		struct input rest = { at, (size_t)(end - at) };

		if (take_request(&rest, &request) && request.type == NBD_CMD_WRITE &&
		    offset >= request.offset &&
		    offset - request.offset + length <= min_u64(request.length, rest.left) &&
		    !memcmp(rest.at + (offset - request.offset), data, length))
			return true;
	}
	return false;
}

/* Only a session that was cut short may stop in the middle of an answer. */
static bool hears(const struct trial *trial, size_t length)
{
	require(trial->heard.left >= length || !trial->conversation->whole);
	return trial->heard.left >= length;
}

static void judge_export(struct trial *trial, struct input *description)
{
	require(take_big(description, 8) == VOLUME_BYTES);
	trial->read_only = take_big(description, 2) & 2;
}

/* Returns the last reply's type, or 0 if that never came. */
static uint64_t judge_option_replies(struct trial *trial, uint64_t option)
{
	uint64_t type;

	do {
		if (!hears(trial, NBD_OPTION_REPLY_BYTES))
			return 0;
		require(take_big(&trial->heard, 8) == UINT64_C(0x3e889045565a9));
		require(take_big(&trial->heard, 4) == option);
		type = take_big(&trial->heard, 4);
		const uint64_t length = take_big(&trial->heard, 4);

		if (!hears(trial, length))
			return 0;
		struct input data = take_part(&trial->heard, length);

		require(type && (type <= REP_META_CONTEXT || (type & ERROR_BIT)));
		require(type != REP_ACK || !length);
		if (type == REP_INFO && !take_big(&data, 2))
			judge_export(trial, &data);
	} while (type != REP_ACK && !(type & ERROR_BIT));
	return type;
}

/* Returns whether it leads to transmission. */
static bool judge_handshake(struct trial *trial)
{
	if (!hears(trial, 18))
		return false;
	require(!memcmp(take_part(&trial->heard, 18).at, "NBDMAGICIHAVEOPT\0\3", 18));
	trial->no_zeroes = take_big(&trial->said, 4) & 2;
	while (trial->said.left >= NBD_OPTION_BYTES && take_big(&trial->said, 8) == OPTION_MAGIC) {
		const uint64_t option = take_big(&trial->said, 4),
			       length = take_big(&trial->said, 4);

		if (take_part(&trial->said, length).left < length)
			return false;
		if (option == NBD_OPT_EXPORT_NAME) {
			if (!hears(trial, trial->no_zeroes ? 10 : 134))
				return false;
			judge_export(trial, &trial->heard);
			take_part(&trial->heard, trial->no_zeroes ? 0 : 124);
			return true;
		}
		const uint64_t type = judge_option_replies(trial, option);

		trial->structured |= option == NBD_OPT_STRUCTURED_REPLY && type == REP_ACK;
		if (!type || option == NBD_OPT_ABORT || (option == NBD_OPT_GO && type == REP_ACK))
			return type && option == NBD_OPT_GO;
	}
	return false;
}

/* Returns false if a request has gone without its stamp, and so cannot be told from others. */
static bool list_requests(struct trial *trial)
{
	const uint8_t *const start = trial->conversation->said.at;
	struct nbd_request request;

	for (const uint8_t *at = trial->said.at;
	     take_request(&trial->said, &request) && request.type != NBD_CMD_DISC;
	     at = trial->said.at) {
		if (request.cookie != (uint64_t)(at - start))
			return false;
		if (request.type == NBD_CMD_WRITE &&
		    take_part(&trial->said, request.length).left < request.length)
			break;
		trial->asked[request.cookie] = (struct asked){ .request = request, .framed = true };
	}
	return true;
}

static struct asked *take_cookie(struct trial *trial)
{
	const uint64_t cookie = take_big(&trial->heard, 8);

	require(cookie < trial->conversation->said.left);
	require(trial->asked[cookie].framed && !trial->asked[cookie].answered);
	return &trial->asked[cookie];
}

static void judge_data(struct asked *asked, uint64_t offset, struct input data)
{
	require(asked->request.type == NBD_CMD_READ && offset >= asked->request.offset &&
		offset - asked->request.offset + data.left <= asked->request.length);
	asked->received += data.left;
	while (data.left) {
		const struct input page = take_part(&data, 4 * KIB - offset % (4 * KIB));

		require((char)*page.at == page_byte(offset) &&
			!memcmp(page.at, page.at + 1, page.left - 1));
		offset += page.left;
	}
}

static void judge_extents(struct asked *asked, struct input extents)
{
	require(asked->request.type == NBD_CMD_BLOCK_STATUS);
	require(take_big(&extents, 4) == NBD_ALLOCATION_ID && extents.left && !(extents.left % 8));
	require(extents.left == 8 || !(asked->request.flags & NBD_CMD_FLAG_REQ_ONE));
	while (extents.left) {
		const uint64_t length = take_big(&extents, 4);

		require(length && take_big(&extents, 4) <= 3);
		asked->received += length;
	}
	require(asked->received <= asked->request.length);
}

static void judge_outcome(struct trial *trial, struct asked *asked, uint64_t error)
{
	const struct nbd_request *const request = &asked->request;
	const bool changes = request->type == NBD_CMD_WRITE || request->type == NBD_CMD_TRIM ||
			     request->type == NBD_CMD_WRITE_ZEROES;
	const bool possible =
		request->type <= NBD_CMD_BLOCK_STATUS && request->offset <= VOLUME_BYTES &&
		request->length <= VOLUME_BYTES - request->offset && !(changes && trial->read_only);
	const bool plain = !request->flags && request->type != NBD_CMD_BLOCK_STATUS &&
			   request->type != NBD_CMD_FLUSH;

	asked->answered = true;
	require(error ? !(possible && plain && trial->conversation->faultless) : possible);
	if (!error && request->type == NBD_CMD_READ)
		require(asked->received == request->length);
	if (!error && request->type == NBD_CMD_WRITE)
		trial->bytes_acknowledged += request->length;
}

static bool judge_simple_reply(struct trial *trial)
{
	const uint64_t error = take_big(&trial->heard, 4);
	struct asked *const asked = take_cookie(trial);

	if (asked->request.type == NBD_CMD_READ) {
		const size_t length = error ? 0 : asked->request.length;

		require(!trial->structured);
		if (!hears(trial, length))
			return false;
		judge_data(asked, asked->request.offset, take_part(&trial->heard, length));
	}
	judge_outcome(trial, asked, error);
	return true;
}

static bool judge_chunk(struct trial *trial)
{
	if (!hears(trial, 16))
		return false;
	const uint64_t flags = take_big(&trial->heard, 2), type = take_big(&trial->heard, 2);
	struct asked *const asked = take_cookie(trial);
	const uint64_t length = take_big(&trial->heard, 4);

	if (!hears(trial, length))
		return false;
	struct input data = take_part(&trial->heard, length);
	const uint64_t error = type == CHUNK_ERROR ? take_big(&data, 4) : 0;

	require(trial->structured && flags <= 1);
	if (type == CHUNK_DATA) {
		const uint64_t offset = take_big(&data, 8);

		require(data.left);
		judge_data(asked, offset, data);
	} else if (type == CHUNK_EXTENTS) {
		judge_extents(asked, data);
	} else {
		require(flags && (type == CHUNK_NONE ? !length : error));
	}
	if (flags)
		judge_outcome(trial, asked, error);
	return true;
}

static void judge_transmission(struct trial *trial)
{
	for (bool more = true; more && trial->heard.left && hears(trial, 16);) {
		const uint64_t magic = take_big(&trial->heard, 4);

		require(magic == 0x67446698 || magic == 0x668e33ef);
		more = magic == 0x67446698 ? judge_simple_reply(trial) : judge_chunk(trial);
	}
	require(trial->bytes_acknowledged <= trial->conversation->bytes_written);
	for (size_t i = 0; trial->conversation->whole && i < trial->conversation->said.left; i++)
		require(trial->asked[i].answered == trial->asked[i].framed);
}

void judge(struct conversation *conversation)
{
	struct trial trial = { conversation, conversation->said, conversation->heard,
			       .asked = xzalloc(conversation->said.left * sizeof(struct asked)) };

	if (!judge_handshake(&trial))
		require(!trial.heard.left || !conversation->whole);
	else if (list_requests(&trial))
		judge_transmission(&trial);
	free(trial.asked);
}
