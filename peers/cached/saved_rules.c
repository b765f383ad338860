#include "peers/cached/saved_rules.h"

#include <jansson.h>
#include <stdlib.h>
#include <string.h>

#include "peers/runtime/record.h"

#define FILE_NAME "policies"
#define PAYLOAD_MOST (128 * MIB)

static const struct record_kind kind = { "flcpoli\n", 1, "a record of policies" };

static int add_flow(struct rules *rules, const char *flow, json_t *settings, struct error *error)
{
	struct selector selector;
	const char *key;
	json_t *value;

	if (selector_parse(&selector, flow, error))
		return error_code(error);
	json_object_foreach(settings, key, value) {
		if (!json_is_string(value))
			return error_set(error, -EBADMSG, "the value of %s is not text", key);
		if (rules_set(rules, RULE_SAVED, &selector, key, json_string_value(value), error))
			return error_code(error);
	}
	return 0;
}

static int add_flows(struct rules *rules, json_t *flows, struct error *error)
{
	const char *flow;
	json_t *settings;

	if (!json_is_object(flows))
		return error_set(error, -EBADMSG, "it does not hold JSON");
	json_object_foreach(flows, flow, settings) {
		if (add_flow(rules, flow, settings, error))
			return error_code(error);
	}
	return 0;
}

int saved_rules_load(const struct instance *instance, struct rules *rules, struct error *error)
{
	const struct instance_path path = instance_path(instance, FILE_NAME);
	size_t length;
	char *text;
	int status = record_load(&kind, path.text, PAYLOAD_MOST, &text, &length, error);

	if (!status) {
		json_t *const flows = json_loadb(text, length, 0, NULL);

		status = add_flows(rules, flows, error);
		json_decref(flows);
		free(text);
	}
	if (!status || status == -ENOENT)
		return 0;
	/* Starting without them could write scratch data to a store, or lift a tenant's limits. */
	return error_wrap(error,
			  "cannot load the saved policies (restore %s, or remove it to do without)",
			  path.text);
}

int saved_rules_store(const struct instance *instance, const struct rules *rules,
		      struct error *error)
{
	json_t *const flows = json_object();
	int failed = 0;

	for (size_t i = 0; i < rules_count(rules); i++) {
		const struct rule *const rule = rules_at(rules, i);

		if (rule->origin != RULE_SAVED)
			continue;
		json_t *const settings = json_object();

		for_each_bit(key, rule->keys)
			failed |= json_object_set_new(
				settings, policy_keys[key].name,
				json_string(
					policy_get(&rule->values, (enum policy_key_id)key).text));
		failed |=
			json_object_set_new(flows, selector_format(&rule->selector).text, settings);
	}
	char *const text = failed ? NULL : json_dumps(flows, JSON_COMPACT);
	const int status = text ? record_save(&kind, instance_path(instance, FILE_NAME).text, text,
					      strlen(text), error)
				: error_with(error, -ENOMEM, "cannot save the policies");

	free(text);
	json_decref(flows);
	return status;
}
