/*
 * Object names as paths below the store's root, one to one. "GROUP/LEAF", split at the first '/',
 * is SPACE/GROUP+/LEAF, and a name without one is SPACE/LEAF. docs/stores.md has the spelling.
 */
#ifndef PEERS_STORE_DIRECTORY_NAMES_H
#define PEERS_STORE_DIRECTORY_NAMES_H

#include <limits.h>

#include "xseg/request.h"

struct object_path {
	const char *space;	    /* the namespace's directory */
	char parent[16 + NAME_MAX]; /* the same, or the group's */
	char file[16 + 2 * NAME_MAX + 2];
	bool grouped;
};

void object_path_init(struct object_path *path, unsigned space, const char *name);

/* The leaf that a file stands for. Returns false if no leaf is spelled so. */
bool leaf_of_file(const char *file, char leaf[XSEG_NAME_MAX + 1]);
/* Likewise the group that a directory stands for, with its '/'. */
bool group_of_file(const char *file, char group[XSEG_NAME_MAX + 1]);

#endif
