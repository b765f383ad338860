/*
 * A command line: words, with options anywhere among them. An option is `--name`, `--name VALUE`
 * or `--name=VALUE`; `-h` is `--help`, and `--` ends the options.
 */
#ifndef TOOLS_COMMON_ARGUMENTS_H
#define TOOLS_COMMON_ARGUMENTS_H

#include <stdio.h>

#include "xtypes/error.h"

#define FLOWCACHE_VERSION "0.1.0"

/* Beside EXIT_SUCCESS and EXIT_FAILURE. */
#define EXIT_USAGE 2

struct flag {
	const char *name;
	const char *argument; /* "SIZE"; NULL for a switch */
	const char *help;
	bool is_setting; /* of settings_table; such a switch may be given as --name=off */
};

/* The options that a program accepts. Zero it first. */
struct flags {
	struct flag items[64];
	size_t count;
};

/* `table` ends with a null name. A name that is there already is skipped. */
void flags_add(struct flags *flags, const struct flag *table);
/* --config, and each entry of settings_table. */
void flags_add_settings(struct flags *flags);
/* --dir, --help and --version. */
void flags_add_universal(struct flags *flags);
void flags_print(const struct flags *flags, FILE *out);

struct given_flag {
	struct flag flag;
	const char *value; /* "on" for a switch */
};

/* The strings are those of argv. */
struct arguments {
	const char **words;
	size_t word_count;
	struct given_flag *given;
	size_t given_count;
};

/* Reports the first mistake but reads on, so `arguments` must be destroyed in either case. */
int arguments_parse(struct arguments *arguments, const struct flags *flags, char *const *argv,
		    struct error *error);
void arguments_destroy(struct arguments *arguments);

/* The last value that the option was given, or NULL. */
const char *arguments_value(const struct arguments *arguments, const char *name);

#endif
