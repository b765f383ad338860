/* The volume commands: each checks its arguments and asks the volume peer. */
#include <stdlib.h>
#include <string.h>

#include "tools/flowcache/command.h"
#include "tools/flowcache/output.h"
#include "tools/flowcache/uri.h"
#include "xtypes/units.h"

static const struct field list_columns[] = {
	{ "NAME", "name", FIELD_TEXT },	      { "KIND", "kind", FIELD_TEXT },
	{ "SIZE", "size", FIELD_SIZE },	      { "READ-ONLY", "read_only", FIELD_TEXT },
	{ "IN-USE", "in_use", FIELD_TEXT },   { "LOCATION", "location", FIELD_TEXT },
	{ "PROBLEM", "problem", FIELD_TEXT }, { 0 },
};

static const struct field info_fields[] = {
	{ "name", "name", FIELD_TEXT },
	{ "kind", "kind", FIELD_TEXT },
	{ "size", "size", FIELD_SIZE },
	{ "bytes", "size", FIELD_COUNT },
	{ "object size", "object_size", FIELD_SIZE },
	{ "read-only", "read_only", FIELD_TEXT },
	{ "in use", "in_use", FIELD_TEXT },
	{ "location", "location", FIELD_TEXT },
	{ "problem", "problem", FIELD_TEXT },
	{ 0 },
};

static int check_name(const struct invocation *invocation, struct error *error)
{
	struct flow_tag tag;

	return flow_tag_init(&tag, invocation->operands[0], xseg_space_names[XSEG_BLOCKS], error);
}

/* Takes over the reference to `details`, which become part of the request. */
static int ask(struct invocation *invocation, const char *command, const char *name,
	       json_t *details, json_t **answer, struct error *error)
{
	json_object_update_new(details, json_pack("{ss ss}", "command", command, "name", name));
	return session_call(&invocation->session, XSEG_VOLUME_ENDPOINT, details, answer, error);
}

static int tell(struct invocation *invocation, const char *command, json_t *details,
		struct error *error)
{
	return ask(invocation, command, invocation->operands[0], details, NULL, error);
}

int run_volume_create(struct invocation *invocation, struct error *error)
{
	const char *const object_text = arguments_value(invocation->arguments, "object-size");
	uint64_t size, object_size = 0;

	if (check_name(invocation, error) || parse_size(invocation->operands[1], &size, error) ||
	    (object_text && parse_size(object_text, &object_size, error)))
		return EXIT_USAGE;
	if (object_text && (!is_power_of_two(object_size) || object_size < LAYOUT_OBJECT_LEAST ||
			    object_size > LAYOUT_OBJECT_MOST)) {
		(void)error_set(error, -EINVAL,
				"the object size must be a power of two from %s to %s",
				format_size(LAYOUT_OBJECT_LEAST).text,
				format_size(LAYOUT_OBJECT_MOST).text);
		return EXIT_USAGE;
	}
	return tell(invocation, "create",
		    json_pack("{sI so*}", "size", (json_int_t)size, "object_size",
			      object_text ? json_integer((json_int_t)object_size) : NULL),
		    error);
}

int run_volume_attach(struct invocation *invocation, struct error *error)
{
	if (check_name(invocation, error))
		return EXIT_USAGE;
	if (!*invocation->operands[1]) {
		(void)error_set(error, -EINVAL, "the image's path is empty");
		return EXIT_USAGE;
	}
	char *const location = absolute_location(invocation->operands[1], error);

	if (!location)
		return error_code(error);
	json_t *const details = json_pack("{ss sb}", "location", location, "read_only",
					  has_flag(invocation, "read-only"));

	free(location);
	return tell(invocation, "attach", details, error);
}

int run_volume_detach(struct invocation *invocation, struct error *error)
{
	if (check_name(invocation, error))
		return EXIT_USAGE;
	return tell(invocation, "detach", json_pack("{sb}", "force", has_flag(invocation, "force")),
		    error);
}

int run_volume_resize(struct invocation *invocation, struct error *error)
{
	uint64_t size;

	if (check_name(invocation, error) || parse_size(invocation->operands[1], &size, error))
		return EXIT_USAGE;
	return tell(invocation, "resize",
		    json_pack("{sI sb}", "size", (json_int_t)size, "shrink",
			      has_flag(invocation, "shrink")),
		    error);
}

int run_volume_remove(struct invocation *invocation, struct error *error)
{
	if (check_name(invocation, error))
		return EXIT_USAGE;
	return tell(invocation, "remove", json_object(), error);
}

int run_volume_list(struct invocation *invocation, struct error *error)
{
	json_t *volumes;

	if (session_list(&invocation->session, XSEG_VOLUME_ENDPOINT,
			 json_pack("{ss}", "command", "list"), &volumes, error))
		return error_code(error);
	if (invocation->json)
		print_json(volumes);
	else
		print_table(list_columns, volumes);
	json_decref(volumes);
	return 0;
}

int run_volume_info(struct invocation *invocation, struct error *error)
{
	json_t *info;

	if (check_name(invocation, error))
		return EXIT_USAGE;
	if (ask(invocation, "info", invocation->operands[0], json_object(), &info, error))
		return error_code(error);
	if (invocation->json)
		print_json(info);
	else
		print_fields(info_fields, info);
	json_decref(info);
	return 0;
}

int run_volume_uri(struct invocation *invocation, struct error *error)
{
	struct flow_tag tag;

	if (flow_tag_parse(&tag, invocation->operands[0], error))
		return EXIT_USAGE;
	if (!strcmp(tag.names.minor, xseg_space_names[XSEG_MAPS])) {
		(void)error_set(error, -EINVAL, "the class 'maps' is for the volume's own records");
		return EXIT_USAGE;
	}
	if (ask(invocation, "info", tag.names.resource, json_object(), NULL, error))
		return error_code(error);
	char *const uri = uri_of_export(
		invocation->operands[0],
		instance_path(&invocation->session.instance, INSTANCE_NBD_SOCKET).text);

	printf("%s\n", uri);
	free(uri);
	return 0;
}
