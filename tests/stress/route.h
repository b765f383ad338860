/* The ways in which the load reaches a volume. One thread. */
#ifndef TESTS_STRESS_ROUTE_H
#define TESTS_STRESS_ROUTE_H

#include "tests/stress/model.h"

#define DEPTH_MOST 32
#define REQUEST_SECTORS 600 /* at most; more than one piece, and than a small object */

enum kind {
	READ,
	WRITE,
	ZERO,
	FLUSH
};

struct request {
	enum kind kind;
	uint32_t first, count; /* sectors */
	bool fua, no_hole;
	char *data;

	enum {
		IDLE,
		OUT,
		SUCCEEDED,
		FAILED,
		DROPPED /* with its connection */
	} state;
	int error;
	unsigned storm; /* the model's, when it was sent */
};

struct route {
	/* Returns NULL if it cannot, for now. Gives each request its `data`. */
	void *(*open)(const char *target, struct request *requests, unsigned depth);
	/* The request is OUT, and this or a later `wait` gives it its next state. */
	void (*send)(void *link, struct request *request);
	/* For a moment at most. Returns false if the connection has gone; none is then OUT. */
	bool (*wait)(void *link);
	void (*close)(void *link);
};

/* The targets are a volume's name and a URI. */
extern const struct route library_route, nbd_route;

#endif
