/*
 * Makes one blocking call for each line of its input, so that a test can keep the model.
 *
 *     in:   VERB NAME DATA LENGTH OFFSET FLAGS EXPIRY
 *     out:  RESULT DATA
 *
 * NAME and DATA are in hexadecimal behind an 'x'. DATA is also the second name of a call that has
 * two, and the text of an error. A call without a NAME is on the volume that was opened last.
 */
#include <errno.h>
#include <string.h>

#include "tests/clients/checks.h"

#define DATA_MOST (4 * MIB)

struct shell {
	struct flowcache *connection;
	struct flowcache_volume *volume;
	struct flowcache_flow *flow;
	const char *verb;
	char name[1024], *data;
	uint64_t length, offset;
	struct flowcache_options options;
};

static const char digits[] = "0123456789abcdef";

static void decode(const char *text, char *bytes, size_t room)
{
	require(text && strlen(text) / 2 < room);
	for (text++; text[0] && text[1]; text += 2)
		*bytes++ = (char)((strchr(digits, text[0]) - digits) * 16 +
				  (strchr(digits, text[1]) - digits));
	*bytes = '\0';
}

static void answer(int64_t result, const char *bytes, size_t length)
{
	printf("%" PRId64 " x", result);
	for (size_t i = 0; i < length; i++) {
		putchar_unlocked(digits[(unsigned char)bytes[i] / 16]);
		putchar_unlocked(digits[(unsigned char)bytes[i] % 16]);
	}
	putchar('\n');
	expect(fflush(stdout), 0);
}

static void parse(struct shell *shell, char *line)
{
	shell->verb = strsep(&line, " ");
	decode(strsep(&line, " "), shell->name, sizeof(shell->name));
	decode(strsep(&line, " "), shell->data, DATA_MOST);
	shell->length = number(strsep(&line, " "));
	shell->offset = number(strsep(&line, " "));
	shell->options.flags = (uint32_t)number(strsep(&line, " "));
	shell->options.expiry_ms = (uint32_t)number(strsep(&line, "\n"));
}

static bool is(const struct shell *shell, const char *verb)
{
	return !strcmp(shell->verb, verb);
}

static int64_t call_on_volume(struct shell *s)
{
	if (is(s, "read"))
		return flowcache_volume_read(s->volume, s->data, s->length, s->offset, &s->options,
					     NULL, NULL);
	if (is(s, "write"))
		return flowcache_volume_write(s->volume, s->data, s->length, s->offset, &s->options,
					      NULL, NULL);
	if (is(s, "zero"))
		return flowcache_volume_zero(s->volume, s->length, s->offset, &s->options, NULL,
					     NULL);
	if (is(s, "discard"))
		return flowcache_volume_discard(s->volume, s->length, s->offset, &s->options, NULL,
						NULL);
	if (is(s, "info"))
		return (int64_t)flowcache_volume_size(s->volume);
	if (is(s, "read-only"))
		return flowcache_volume_read_only(s->volume);
	if (is(s, "flush-flow"))
		return flowcache_flow_flush(s->flow, NULL, NULL);
	require(is(s, "flush"));
	return flowcache_volume_flush(s->volume, NULL, NULL);
}

static int64_t call_on_object(struct shell *s)
{
	if (is(s, "read"))
		return flowcache_object_read(s->flow, s->name, s->data, s->length, s->offset,
					     &s->options, NULL, NULL);
	if (is(s, "write"))
		return flowcache_object_write(s->flow, s->name, s->data, s->length, s->offset,
					      &s->options, NULL, NULL);
	if (is(s, "append"))
		return flowcache_object_append(s->flow, s->name, s->data, s->length, &s->options,
					       NULL, NULL);
	if (is(s, "info"))
		return flowcache_object_info(s->flow, s->name, NULL, NULL);
	if (is(s, "delete"))
		return flowcache_object_delete(s->flow, s->name, &s->options, NULL, NULL);
	if (is(s, "copy"))
		return flowcache_object_copy(s->flow, s->name, s->data, &s->options, NULL, NULL);
	if (is(s, "rename"))
		return flowcache_object_rename(s->flow, s->name, s->data, &s->options, NULL, NULL);
	require(is(s, "flush"));
	return flowcache_object_flush(s->flow, s->name, NULL, NULL);
}

static int64_t call(struct shell *s)
{
	if (is(s, "open")) {
		expect(flowcache_volume_close(s->volume), 0);
		s->volume = NULL;
		return flowcache_volume_open(s->connection, s->name, &s->volume, NULL, NULL);
	}
	if (is(s, "flow")) {
		expect(flowcache_flow_close(s->flow), 0);
		s->flow = NULL;
		return flowcache_flow_open(s->connection, s->name, s->data, &s->flow);
	}
	return *s->name ? call_on_object(s) : call_on_volume(s);
}

int main(void)
{
	struct shell shell = { 0 };
	char *line = NULL;
	size_t room = 0;

	/* The shallowest connection there is, all of whose buffers are taken. */
	if (flowcache_connect(NULL, 1, DATA_MOST, &shell.connection)) {
		fprintf(stderr, "%s\n", flowcache_error());
		return EXIT_FAILURE;
	}
	shell.data = flowcache_buffer_alloc(shell.connection, DATA_MOST);
	require(shell.data);
	while (getline(&line, &room, stdin) > 0) {
		parse(&shell, line);
		const int64_t result = call(&shell);

		if (result < 0)
			answer(result, flowcache_error(), strlen(flowcache_error()));
		else
			answer(result, shell.data, is(&shell, "read") ? shell.length : 0);
	}
	free(line);
	flowcache_disconnect(shell.connection);
	return EXIT_SUCCESS;
}
