/* Whether a set of rules can be honoured: see rules_check(). */
#include "cached/rules.h"

#include <stdlib.h>
#include <string.h>

static uint64_t add_saturating(uint64_t a, uint64_t b)
{
	return a + min_u64(b, UINT64_MAX - a);
}

static int by_name(const void *a, const void *b)
{
	return strcmp(*(const char *const *)a, *(const char *const *)b);
}

/* Sorts the names, drops repeats, and returns how many are left. */
static size_t distinct(const char **names, size_t count)
{
	size_t kept = 0;

	qsort(names, count, sizeof(*names), by_name);
	for (size_t i = 0; i < count; i++)
		if (!kept || strcmp(names[kept - 1], names[i]) != 0)
			names[kept++] = names[i];
	return kept;
}

struct survey {
	const struct rules *rules;
	uint64_t memory;
	const struct rule **class_rules;	      /* those that give a class a reservation */
	size_t class_rule_count, class_pattern_count; /* the patterns are first */
};

static int check_flow(const struct survey *survey, const char *resource, const char *minor,
		      uint64_t resource_limit, struct resolution *resolution, struct error *error)
{
	rules_resolve(survey->rules, resource, minor, XSEG_BLOCKS, resolution);
	const uint64_t reserve = amount_of(resolution->policy.reserve, survey->memory);
	const uint64_t limit =
		min_u64(amount_of(resolution->policy.limit, survey->memory), resource_limit);

	if (reserve <= limit)
		return 0;
	return error_set(error, -EINVAL,
			 "%s%s%s would reserve %s, which is more than its limit of %s", resource,
			 minor ? ":" : "", minor ? minor : "", format_size(reserve).text,
			 format_size(limit).text);
}

/* Adds a rule's reservation to *classes, if it is the one in force for that class of a resource. */
static int add_class(const struct survey *survey, const struct rule *rule, const char *resource,
		     uint64_t resource_limit, uint64_t *classes, struct error *error)
{
	struct resolution class;

	if (!selector_matches(&rule->selector, resource, rule->selector.minor))
		return 0;
	if (check_flow(survey, resource, rule->selector.minor, resource_limit, &class, error))
		return error_code(error);
	if (class.sources[POLICY_RESERVE] == rule)
		*classes =
			add_saturating(*classes, amount_of(class.policy.reserve, survey->memory));
	return 0;
}

/*
 * A resource keeps its own reservation, or its classes' together if that is more. Resources come in
 * descending order, so each finds its own class rules at the end of the list, and uses them up.
 */
static int reserved_by(struct survey *survey, const char *resource, uint64_t *reserved,
		       struct error *error)
{
	const struct rule **const rules = survey->class_rules;
	struct resolution own;
	uint64_t classes = 0;

	if (check_flow(survey, resource, NULL, POLICY_NONE, &own, error))
		return error_code(error);
	const uint64_t limit = amount_of(own.policy.limit, survey->memory);

	for (size_t i = 0; i < survey->class_pattern_count; i++)
		if (add_class(survey, rules[i], resource, limit, &classes, error))
			return error_code(error);
	while (survey->class_rule_count > survey->class_pattern_count &&
	       !strcmp(rules[survey->class_rule_count - 1]->selector.resource, resource))
		if (add_class(survey, rules[--survey->class_rule_count], resource, limit, &classes,
			      error))
			return error_code(error);
	if (classes > limit)
		return error_set(
			error, -EINVAL,
			"the classes of %s would reserve %s, which is more than its limit of %s",
			resource, format_size(classes).text, format_size(limit).text);
	*reserved = max_u64(amount_of(own.policy.reserve, survey->memory), classes);
	return 0;
}

static bool matches_any(const struct selector *selector, const char *const *names, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (selector_matches(selector, names[i], selector->minor))
			return true;
	return false;
}

/* The resources to count. A pattern that matches none of them stands for one, under its name. */
static size_t gather(struct survey *survey, const char **names, size_t count)
{
	const size_t rule_count = rules_count(survey->rules);

	for (size_t i = 0; i < rule_count; i++) {
		const char *const resource = rules_at(survey->rules, i)->selector.resource;

		if (!strpbrk(resource, "*?"))
			names[count++] = resource;
	}
	const size_t known = count = distinct(names, count);

	for (size_t i = 0; i < rule_count; i++) {
		const struct rule *const rule = rules_at(survey->rules, i);

		if (!(rule->keys & (1U << POLICY_RESERVE)))
			continue;
		if (rule->selector.minor[0]) {
			survey->class_rules[survey->class_rule_count++] = rule;
			survey->class_pattern_count += selector_is_pattern(&rule->selector);
		}
		if (strpbrk(rule->selector.resource, "*?") &&
		    (!matches_any(&rule->selector, names, known) ||
		     amount_of(rule->values.reserve, survey->memory) > survey->memory))
			names[count++] = rule->selector.resource;
	}
	return distinct(names, count);
}

int rules_reserved(const struct rules *rules, uint64_t memory, const char *const *resources,
		   size_t resource_count, uint64_t *total, struct error *error)
{
	const char **const names =
		xrealloc(NULL, resource_count + rules_count(rules), sizeof(*names));
	struct survey survey = { rules, memory,
				 xrealloc(NULL, rules_count(rules), sizeof(struct rule *)), 0, 0 };
	uint64_t reserved = 0;
	int status = 0;

	*total = 0;

	for (size_t i = 0; i < resource_count; i++)
		names[i] = resources[i];
	for (size_t i = gather(&survey, names, resource_count); i-- > 0 && !status;) {
		status = reserved_by(&survey, names[i], &reserved, error);
		*total = add_saturating(*total, reserved);
	}
	free(survey.class_rules);
	free(names);
	return status;
}

int rules_check(const struct rules *rules, uint64_t memory, const char *const *resources,
		size_t resource_count, struct error *error)
{
	uint64_t total;
	const int status = rules_reserved(rules, memory, resources, resource_count, &total, error);

	if (!status && total > memory)
		return error_set(error, -ENOSPC,
				 "the flows would reserve %s in all, which is more than the memory "
				 "budget of %s",
				 format_size(total).text, format_size(memory).text);
	return status;
}
