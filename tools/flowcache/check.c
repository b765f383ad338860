/* Prints settings as a configuration file that means the same, however the original spelt them. */
#include <string.h>

#include "tools/common/configure.h"
#include "tools/flowcache/command.h"
#include "tools/flowcache/supervisor/launch.h"

static void print_instance(const struct settings *settings)
{
	const struct amount memory = { .value = settings->memory };

	printf("[instance]\nmemory = %s\n", settings->memory ? format_amount(memory).text : "auto");
	if (settings->workers)
		printf("workers = %u\n", settings->workers);
	else
		printf("workers = auto\n");
	if (settings->store) {
		const char *const quote = strpbrk(settings->store, " ;#") ? "\"" : "";

		printf("store = %s%s%s\n", quote, settings->store, quote);
	}
	printf("store-timeout = %s\nisolate = %s\nlog-level = %s\n",
	       format_time(settings->store_timeout).text, settings->isolate ? "on" : "off",
	       log_level_names[settings->log_level]);
}

static void print_keys(const struct rule *rule)
{
	for_each_bit(key, rule->keys)
		printf("%s = %s\n", policy_keys[key].name,
		       policy_get(&rule->values, (enum policy_key_id)key).text);
}

static void print_limit(const char *key, struct amount limit)
{
	printf("%s = %s\n", key, limit.value == POLICY_NONE ? "none" : format_amount(limit).text);
}

static void print_rules(const struct rules *rules)
{
	for (enum xseg_space space = 0; space < XSEG_SPACE_COUNT; space++) {
		const struct space_settings *const settings = rules_space(rules, space);

		printf("\n[namespace %s]\n", xseg_space_names[space]);
		print_limit("limit", settings->limit);
		print_limit("index-limit", settings->index_limit);
		print_limit("bucket-size", (struct amount){ .value = settings->bucket_size });
		print_keys(&settings->defaults);
	}
	for (size_t i = 0; i < rules_count(rules); i++) {
		const struct rule *const rule = rules_at(rules, i);

		if (rule->origin == RULE_CONFIGURED) {
			printf("\n[flow %s]\n", selector_format(&rule->selector).text);
			print_keys(rule);
		}
	}
}

static bool is_supervised(struct session *session)
{
	struct error ignored;

	return !session_connect(session, &ignored) &&
	       xseg_held(session->segment, role_key(ROLE_SUPERVISOR));
}

static int check(struct invocation *invocation, const char *file, struct settings *settings,
		 struct error *error)
{
	if (!file && is_supervised(&invocation->session) &&
	    launch_recall(&invocation->session.instance, settings, error))
		return error_code(error);
	const int status = configure(settings, file, invocation->arguments, error);

	if (status)
		return status;
	if (rules_check(settings->rules, settings_memory(settings), NULL, 0, error))
		return file ? error_wrap(error, "%s", file) : error_code(error);
	print_instance(settings);
	print_rules(settings->rules);
	return 0;
}

int run_check(struct invocation *invocation, struct error *error)
{
	const char *const flagged = arguments_value(invocation->arguments, "config");
	struct settings settings;

	if (flagged && invocation->operands[0]) {
		(void)error_set(error, -EINVAL, "give one file, with --config or without");
		return EXIT_USAGE;
	}
	settings_init(&settings);
	const int status =
		check(invocation, flagged ? flagged : invocation->operands[0], &settings, error);

	settings_destroy(&settings);
	return status;
}
