/*
 * One command to the volume peer, and the steps that several kinds of command share.
 *
 * A command is sequential code on a thread. No two run on one name at a time. Any of them can be
 * cut short between two steps, by a kill or a stop, and is then repeated from its start by the next
 * peer: the memo tells the repeat which volume the first attempt was working on.
 */
#ifndef PEERS_VOLUME_COMMAND_H
#define PEERS_VOLUME_COMMAND_H

#include <jansson.h>

#include "peers/client/layout.h"
#include "peers/volume/bridge.h"

#define VOLUME_SIZE_MOST (UINT64_C(1) << 50)

/* How long to wait for a step that only tidies up, and may be behind something that hangs. */
#define TIDYING_TIMEOUT (2 * SECOND)

struct command {
	const struct peer_host *host;
	struct images *images;
	struct caller caller;
	struct flow_tag tag; /* NAME:blocks; unset in a listing */
	const char *name;
	json_t *arguments;
	_Atomic uint64_t *memo;
	int hold; /* -1 until command_hold(); released when the command ends */
	/* The outcome. */
	json_t *answer; /* NULL stands for {} */
	struct layout layout;
	struct error error;
};

/* Every function that takes a command returns 0, or fills in its error and returns the code. */
typedef int command_fn(struct command *command);

/* Reads an argument that is a number of bytes. Leaves *size alone if there is none. */
int command_size(struct command *command, const char *key, uint64_t *size);
bool command_switch(const struct command *command, const char *key);

/* Keeps clients from opening the volume. Fails with -EBUSY if one has it open. */
int command_hold(struct command *command);

/* Fails with -ENOENT and the words for it. */
int command_no_volume(struct command *command);

/* These two return a bare status. The first sends XSEG_FLUSH or XSEG_DROP for the major flow. */
int command_flow(struct command *command, enum xseg_op op, uint64_t timeout);
/* Forgets, unwritten, all that is cached of the objects of a layer or an image. */
int command_abandon(struct command *command, const struct layout *layout, uint64_t timeout);

/* Names in no order, each allocated. Zero it first. */
struct names {
	char **items;
	size_t count;
};

void names_add(struct names *names, const char *name);
void names_destroy(struct names *names);
/* Adds what the store has under the namespace and name of `prefix`. */
int command_list_store(struct command *command, const struct xseg_request *prefix,
		       struct names *names);

#endif
