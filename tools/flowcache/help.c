#include <ctype.h>
#include <string.h>

#include "cached/policy.h"
#include "tools/flowcache/command.h"

void help_overview(const char *group, FILE *out)
{
	const struct command *first = NULL;
	struct flags flags = { 0 };

	fprintf(out, "Usage: " PROGRAM " %s%sCOMMAND [ARGUMENT]... [OPTION]...\n\n",
		group ? group : "", group ? " " : "");
	if (!group)
		fprintf(out, "A cache for virtual machines' disks on slow storage.\n\n");
	fprintf(out, "Commands:\n");
	for (const struct command *command = commands; command->name; command++) {
		if (group && (!command->group || strcmp(command->group, group) != 0))
			continue;
		first = first ? first : command;
		fprintf(out, "  %-16s %s\n", command_title(command).text, command->summary);
	}
	xassert(first);
	fprintf(out, "\nOptions:\n");
	flags_add_universal(&flags);
	flags_print(&flags, out);
	fprintf(out, "\nEach command has a --help of its own.\n\nExample:\n  " PROGRAM " %s %s\n",
		command_title(first).text, first->example);
}

static void print_policy_keys(FILE *out)
{
	fprintf(out, "\nKeys:\n");
	for (const struct policy_key *key = policy_keys; key < policy_keys + POLICY_KEY_COUNT;
	     key++)
		fprintf(out, "  %-18s %s (default: %s)\n  %-18s %s\n", key->name, key->values,
			key->initial, "", key->meaning);
}

void help_command(const struct command *command, FILE *out)
{
	const struct command_title title = command_title(command);
	struct flags flags = { 0 };

	fprintf(out, "Usage: " PROGRAM " %s %s%s[OPTION]...\n\n%c%s.\n%s", title.text,
		command->operands, *command->operands ? " " : "",
		toupper((unsigned char)command->summary[0]), command->summary + 1,
		command->details ? command->details : "");
	if (command->takes_policy_keys)
		print_policy_keys(out);
	fprintf(out, "\nOptions:\n");
	command_flags(command, &flags);
	flags_print(&flags, out);
	fprintf(out, "\nExample:\n  " PROGRAM " %s %s\n", title.text, command->example);
}
