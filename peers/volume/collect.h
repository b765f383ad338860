/* Gives back a family's objects that no member reads any more. */
#ifndef PEERS_VOLUME_COLLECT_H
#define PEERS_VOLUME_COLLECT_H

#include "peers/volume/family.h"

/* What a family no longer needs. Zero it first. */
struct garbage {
	struct family family;
	struct names objects;	/* in XSEG_BLOCKS */
	struct names manifests; /* in XSEG_MAPS */
	bool more_to_come;	/* write-back that is still owed will add to it */
};

/*
 * With the family's lock held alone. Fails with -EBADMSG or -EPROTO if a member's record or
 * manifest cannot be used, since there is then no telling what it names.
 */
int collect_find(struct command *command, uint64_t family, struct garbage *garbage);
void garbage_destroy(struct garbage *garbage);

/* Before garbage is deleted: the members' reads may be on their way to it. */
void collect_warn(const struct command *command, const struct family *family);

/* Takes the lock, finds the garbage and deletes it. Reminds the tender of what is to come. */
int collect(struct command *command, uint64_t family);

#endif
