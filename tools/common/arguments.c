#include "tools/common/arguments.h"

#include <stdlib.h>
#include <string.h>

#include "peers/runtime/settings.h"
#include "xtypes/spelling.h"

static const struct flag *find(const struct flags *flags, const char *name)
{
	for (size_t i = 0; i < flags->count; i++)
		if (same_word(flags->items[i].name, name))
			return &flags->items[i];
	return NULL;
}

static void add(struct flags *flags, const struct flag *flag)
{
	if (find(flags, flag->name))
		return;
	xassert(flags->count < ARRAY_SIZE(flags->items));
	flags->items[flags->count++] = *flag;
}

void flags_add(struct flags *flags, const struct flag *table)
{
	for (; table && table->name; table++)
		add(flags, table);
}

void flags_add_settings(struct flags *flags)
{
	add(flags, &(struct flag){ "config", "FILE", "read settings from it; flags win", false });
	for (const struct setting *setting = settings_table; setting->name; setting++)
		add(flags, &(struct flag){ setting->name, setting->argument, setting->help, true });
}

void flags_add_universal(struct flags *flags)
{
	static const struct flag universal[] = {
		{ "dir", "DIR", "the instance's directory, instead of $FLOWCACHE_DIR", false },
		{ "help", NULL, "print this help", false },
		{ "version", NULL, "print the version", false },
		{ 0 },
	};

	flags_add(flags, universal);
}

void flags_print(const struct flags *flags, FILE *out)
{
	for (size_t i = 0; i < flags->count; i++) {
		const struct flag *const flag = &flags->items[i];
		char usage[64];

		format_into(usage, sizeof(usage), "--%s %s", flag->name,
			    flag->argument ? flag->argument : "");
		fprintf(out, "  %-21s %s\n", usage, flag->help);
	}
}

static int refuse_unknown(const struct flags *flags, const char *word, struct error *error)
{
	const char *const bare = word + strspn(word, "-");
	char name[64];
	struct spelling spelling = { .typed = name };

	format_into(name, sizeof(name), "%.*s", (int)strcspn(bare, "="), bare);
	for (size_t i = 0; i < flags->count; i++)
		spelling_offer(&spelling, flags->items[i].name);
	if (!spelling.nearest || 2 * spelling.distance > strlen(spelling.nearest))
		return error_set(error, -EINVAL, "unknown option '%.80s'", word);
	return error_set(error, -EINVAL, "unknown option '%.80s'; did you mean '--%s'?", word,
			 spelling.nearest);
}

/* Moves `cursor` on to the option's value, if that is a word of its own. */
static int parse_option(struct arguments *arguments, const struct flags *flags,
			char *const **cursor, struct error *error)
{
	const char *const word = strcmp(**cursor, "-h") != 0 ? **cursor : "--help";
	const char *value = strchr(word, '=');
	char name[64];

	format_into(name, sizeof(name), "%.*s", (int)strcspn(word + 2, "="), word + 2);
	const struct flag *const flag = word[1] == '-' ? find(flags, name) : NULL;

	if (!flag)
		return refuse_unknown(flags, word, error);
	if (value && !flag->argument && !flag->is_setting)
		return error_set(error, -EINVAL, "--%s takes no value", flag->name);
	if (value)
		value++;
	else if (!flag->argument)
		value = "on";
	else if ((*cursor)[1] && strncmp((*cursor)[1], "--", 2) != 0)
		value = *++*cursor;
	if (!value || !*value)
		return error_set(error, -EINVAL, "--%s needs a value", flag->name);
	arguments->given[arguments->given_count++] = (struct given_flag){ *flag, value };
	return 0;
}

int arguments_parse(struct arguments *arguments, const struct flags *flags, char *const *argv,
		    struct error *error)
{
	size_t count = 0;
	bool options_ended = false;
	int status = 0;
	struct error later;

	while (argv[count])
		count++;
	*arguments = (struct arguments){ .words = xzalloc((count + 1) * sizeof(char *)),
					 .given = xzalloc(count * sizeof(struct given_flag)) };
	for (char *const *cursor = argv + (count > 0); *cursor; cursor++) {
		const char *const word = *cursor;

		if (options_ended || word[0] != '-' || !word[1])
			arguments->words[arguments->word_count++] = word;
		else if (!strcmp(word, "--"))
			options_ended = true;
		else if (parse_option(arguments, flags, &cursor, status ? &later : error))
			status = -EINVAL;
	}
	return status;
}

void arguments_destroy(struct arguments *arguments)
{
	free(arguments->words);
	free(arguments->given);
	*arguments = (struct arguments){ 0 };
}

const char *arguments_value(const struct arguments *arguments, const char *name)
{
	for (size_t i = arguments->given_count; i-- > 0;)
		if (!strcmp(arguments->given[i].flag.name, name))
			return arguments->given[i].value;
	return NULL;
}
