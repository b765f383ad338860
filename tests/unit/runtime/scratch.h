#ifndef TESTS_UNIT_RUNTIME_SCRATCH_H
#define TESTS_UNIT_RUNTIME_SCRATCH_H

#include "tests/unit/unit.h"

/* Makes a new, empty directory the working one. A fixture. */
void enter_scratch(void);
/* The absolute form of a path in it, good until the next call. */
const char *scratch_path(const char *name);

/* These make missing directories too. */
void write_bytes(const char *path, const void *data, size_t length);
void write_text(const char *path, const char *text);

#endif
