#include "cached/rules.h"

#include <stdlib.h>
#include <string.h>

#include "xtypes/spelling.h"

/*
 * Sorted: the patterns first, then the rest by resource. So a flow is resolved by a walk over the
 * patterns and a binary search, however many volumes have settings of their own.
 */
struct rules {
	struct rule **sorted;
	size_t count, patterns, room;
	struct policy defaults;
	struct space_settings spaces[XSEG_SPACE_COUNT];
};

static int compare(const struct rule *rule, const struct selector *selector,
		   enum rule_origin origin)
{
	int order = selector_is_pattern(selector) - selector_is_pattern(&rule->selector);

	if (!order)
		order = strcmp(rule->selector.resource, selector->resource);
	if (!order)
		order = strcmp(rule->selector.minor, selector->minor);
	return order ? order : (int)rule->origin - (int)origin;
}

/* Where the rule is, or would go. */
static size_t position(const struct rules *rules, const struct selector *selector,
		       enum rule_origin origin)
{
	size_t low = 0, high = rules->count;

	while (low < high) {
		const size_t middle = low + (high - low) / 2;

		if (compare(rules->sorted[middle], selector, origin) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static struct rule *rule_if_at(const struct rules *rules, size_t at,
			       const struct selector *selector, enum rule_origin origin)
{
	return at < rules->count && !compare(rules->sorted[at], selector, origin)
		       ? rules->sorted[at]
		       : NULL;
}

static struct rule *insert(struct rules *rules, size_t at, const struct selector *selector,
			   enum rule_origin origin)
{
	struct rule *const rule = xzalloc(sizeof(*rule));

	rule->selector = *selector;
	rule->origin = origin;
	if (rules->count == rules->room) {
		rules->room = 2 * rules->room + 1;
		rules->sorted = xrealloc(rules->sorted, rules->room, sizeof(struct rule *));
	}
	memmove(rules->sorted + at + 1, rules->sorted + at,
		(rules->count - at) * sizeof(struct rule *));
	rules->sorted[at] = rule;
	rules->count++;
	rules->patterns += selector_is_pattern(selector);
	return rule;
}

static bool names_maps(const struct selector *selector)
{
	return !strcmp(selector->minor, xseg_space_names[XSEG_MAPS]);
}

static int refuse_maps_write(struct error *error)
{
	return error_set(error, -EINVAL, "write: maps are always written through");
}

int rules_set(struct rules *rules, enum rule_origin origin, const struct selector *selector,
	      const char *key, const char *value, struct error *error)
{
	const int id = policy_key_find(key, error);
	struct policy values = { 0 };

	if (id < 0 || policy_set(&values, (enum policy_key_id)id, value, error))
		return error_code(error);
	if (id == POLICY_WRITE && values.write != WRITE_THROUGH && names_maps(selector))
		return refuse_maps_write(error);
	const size_t at = position(rules, selector, origin);
	struct rule *rule = rule_if_at(rules, at, selector, origin);

	if (!rule && (rules->count == RULES_MOST ||
		      (rules->patterns == RULES_PATTERNS_MOST && selector_is_pattern(selector))))
		return error_set(
			error, -E2BIG,
			"too many flows have settings: the limit is %d, %d of them patterns",
			RULES_MOST, RULES_PATTERNS_MOST);
	if (!rule)
		rule = insert(rules, at, selector, origin);
	policy_copy_key(&rule->values, &values, (enum policy_key_id)id);
	rule->keys |= 1U << id;
	return 0;
}

int rules_unset(struct rules *rules, const struct selector *selector, const char *key,
		struct error *error)
{
	const int id = policy_key_find(key, error);
	const size_t at = position(rules, selector, RULE_SAVED);
	struct rule *const rule = rule_if_at(rules, at, selector, RULE_SAVED);

	if (id < 0)
		return id;
	if (!rule || (rule->keys &= ~(1U << id)))
		return 0;
	rules->count--;
	rules->patterns -= selector_is_pattern(selector);
	memmove(rules->sorted + at, rules->sorted + at + 1,
		(rules->count - at) * sizeof(struct rule *));
	free(rule);
	return 0;
}

struct rules *rules_create(void)
{
	/* A backup reads everything once: it should neither fill the cache nor crowd the store. */
	static const char *const backup[][2] = { { "read", "nofill" }, { "weight", "25" } };
	struct rules *const rules = xzalloc(sizeof(*rules));
	struct error error;

	policy_defaults(&rules->defaults);
	for (unsigned space = 0; space < XSEG_SPACE_COUNT; space++) {
		rules->spaces[space] =
			(struct space_settings){ .limit.value = POLICY_NONE,
						 .index_limit.value = POLICY_NONE,
						 .bucket_size = 4 * KIB,
						 .defaults.origin = RULE_CONFIGURED };
	}
	for (size_t i = 0; i < ARRAY_SIZE(backup); i++) {
		const int status =
			rules_set(rules, RULE_BUILT_IN, &(struct selector){ "*", "backup" },
				  backup[i][0], backup[i][1], &error);

		xassert(!status);
	}
	return rules;
}

struct rules *rules_copy(const struct rules *rules)
{
	struct rules *const copy = xzalloc(sizeof(*copy));

	*copy = *rules;
	copy->sorted = xrealloc(NULL, rules->room, sizeof(struct rule *));
	for (size_t i = 0; i < rules->count; i++) {
		copy->sorted[i] = xzalloc(sizeof(struct rule));
		*copy->sorted[i] = *rules->sorted[i];
	}
	return copy;
}

void rules_destroy(struct rules *rules)
{
	if (!rules)
		return;
	for (size_t i = 0; i < rules->count; i++)
		free(rules->sorted[i]);
	free(rules->sorted);
	free(rules);
}

static int set_space_limit(struct amount *limit, const char *key, const char *value,
			   struct error *error)
{
	if (same_word(value, "none"))
		*limit = (struct amount){ .value = POLICY_NONE };
	else if (parse_amount(value, limit, error))
		return error_wrap(error, "%s", key);
	return 0;
}

static int set_bucket_size(struct space_settings *settings, const char *value, struct error *error)
{
	uint64_t size;

	if (parse_size(value, &size, error))
		return error_wrap(error, "bucket-size");
	if (!is_power_of_two(size) || size < 4 * KIB || size > XSEG_WINDOW)
		return error_set(error, -EINVAL,
				 "bucket-size: '%s' is not a power of two from 4K to %s", value,
				 format_size(XSEG_WINDOW).text);
	settings->bucket_size = (uint32_t)size;
	return 0;
}

int rules_set_space(struct rules *rules, enum xseg_space space, const char *key, const char *value,
		    struct error *error)
{
	struct space_settings *const settings = &rules->spaces[space];
	struct policy values = settings->defaults.values;

	if (same_word(key, "limit"))
		return set_space_limit(&settings->limit, "limit", value, error);
	if (same_word(key, "index-limit"))
		return set_space_limit(&settings->index_limit, "index-limit", value, error);
	if (same_word(key, "bucket-size"))
		return set_bucket_size(settings, value, error);
	const int id = policy_key_find(key, error);

	if (id < 0) {
		struct spelling spelling = { .typed = key };

		spelling_offer(&spelling, "index-limit");
		spelling_offer(&spelling, "bucket-size");
		for (unsigned i = 0; i < POLICY_KEY_COUNT; i++)
			spelling_offer(&spelling, policy_keys[i].name);
		return spelling_refuse(&spelling, "key", error);
	}
	if (id == POLICY_RESERVE)
		return error_set(error, -EINVAL, "reserve: set it on a flow, not on a namespace");
	if (policy_set(&values, (enum policy_key_id)id, value, error))
		return error_code(error);
	if (id == POLICY_WRITE && values.write != WRITE_THROUGH && space == XSEG_MAPS)
		return refuse_maps_write(error);
	settings->defaults.values = values;
	settings->defaults.keys |= 1U << id;
	return 0;
}

int rules_find_space(const char *name, struct error *error)
{
	struct spelling spelling = { .typed = name };

	for (int space = 0; space < XSEG_SPACE_COUNT; space++) {
		if (same_word(name, xseg_space_names[space]))
			return space;
		spelling_offer(&spelling, xseg_space_names[space]);
	}
	return spelling_refuse(&spelling, "namespace", error);
}

const struct space_settings *rules_space(const struct rules *rules, enum xseg_space space)
{
	return &rules->spaces[space];
}

size_t rules_count(const struct rules *rules)
{
	return rules->count;
}

const struct rule *rules_at(const struct rules *rules, size_t index)
{
	return rules->sorted[index];
}

static unsigned literal_characters(const char *text)
{
	unsigned count = 0;

	for (; *text; text++)
		count += *text != '*' && *text != '?';
	return count;
}

/* Above 0 for every rule. Of two that are equal, the one that sorts later wins. */
static unsigned strength(const struct rule *rule)
{
	const struct selector *const selector = &rule->selector;
	const unsigned tier =
		1U + 2U * (selector->minor[0] != '\0') + !selector_is_pattern(selector);

	if (rule->origin == RULE_BUILT_IN)
		return 1;
	return tier * 1024 + literal_characters(selector->resource) +
	       literal_characters(selector->minor);
}

static void apply(const struct rule *rule, unsigned rank, unsigned *ranks,
		  struct resolution *resolution)
{
	for_each_bit(key, rule->keys) {
		if (rank >= ranks[key]) {
			ranks[key] = rank;
			resolution->sources[key] = rule;
			policy_copy_key(&resolution->policy, &rule->values,
					(enum policy_key_id)key);
		}
	}
}

void rules_resolve(const struct rules *rules, const char *resource, const char *minor,
		   enum xseg_space space, struct resolution *resolution)
{
	unsigned ranks[POLICY_KEY_COUNT] = { 0 };
	struct selector exact = { 0 };

	*resolution = (struct resolution){ .policy = rules->defaults };
	if (minor)
		apply(&rules->spaces[space].defaults, 0, ranks, resolution);
	format_into(exact.resource, sizeof(exact.resource), "%s", resource);
	const size_t own = max_u64(position(rules, &exact, RULE_BUILT_IN), rules->patterns);

	for (size_t i = 0; i < rules->count; i++) {
		if (i == rules->patterns && (i = own) == rules->count)
			break;
		const struct rule *const rule = rules->sorted[i];

		if (i >= own && strcmp(rule->selector.resource, resource) != 0)
			break;
		if (selector_matches(&rule->selector, resource, minor))
			apply(rule, strength(rule), ranks, resolution);
	}
	if (minor && space == XSEG_MAPS) {
		resolution->policy.write = WRITE_THROUGH;
		resolution->sources[POLICY_WRITE] = &rules->spaces[space].defaults;
	}
}
