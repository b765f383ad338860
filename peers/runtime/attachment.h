/*
 * The record of an attached image, in the instance's directory as attached/ID. The volume peer
 * writes it, and the store peer reads it when a request first names the id. These calls block.
 */
#ifndef PEERS_RUNTIME_ATTACHMENT_H
#define PEERS_RUNTIME_ATTACHMENT_H

#include "peers/runtime/instance.h"

struct attachment {
	uint64_t id; /* the store id of its requests: random, never used again */
	/* When it was attached. 0 until it has been examined: such a record is not yet a volume. */
	uint64_t size;
	bool read_only;
	bool cloned; /* at some time: only then need the store be asked before it is detached */
	char name[XSEG_RESOURCE_MAX + 1];
	char location[PATH_MAX]; /* an absolute path, or an NBD URI */
};

int attachment_save(const struct instance *instance, const struct attachment *attachment,
		    struct error *error);
/* Fails with -ENOENT if there is no such record. */
int attachment_load(const struct instance *instance, uint64_t id, struct attachment *attachment,
		    struct error *error);
/* For a record that will not load: finds the volume's name in it, if that is still legible. */
bool attachment_guess_name(const struct instance *instance, uint64_t id,
			   char name[XSEG_RESOURCE_MAX + 1]);
int attachment_remove(const struct instance *instance, uint64_t id, struct error *error);

/* The caller frees *ids. */
int attachment_list(const struct instance *instance, uint64_t **ids, size_t *count,
		    struct error *error);

#endif
