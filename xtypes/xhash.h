/* The one hash function. Flow ids, sharding and stored checksums depend on its values. */
#ifndef XTYPES_XHASH_H
#define XTYPES_XHASH_H

#include <stddef.h>
#include <stdint.h>

/* XXH3, 64 bits. */
uint64_t xhash(const void *data, size_t length, uint64_t seed);

/* Spreads an integer over all 64 bits, one to one. */
static inline uint64_t xhash_integer(uint64_t value)
{
	value = (value ^ (value >> 32)) * UINT64_C(0x9e3779b97f4a7c15);
	return value ^ (value >> 29);
}

/* The next value of a repeatable pseudo-random sequence. Any state is valid. */
static inline uint64_t xrandom(uint64_t *state)
{
	*state += UINT64_C(0x9e3779b97f4a7c15);
	return xhash_integer(xhash_integer(*state));
}

#endif
