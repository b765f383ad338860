#include "peers/volume/reports.h"

#include <inttypes.h>
#include <pthread.h>
#include <stdlib.h>

#include "peers/runtime/control.h"
#include "peers/runtime/files.h"

enum {
	KEPT = 8,
	FRAME_BYTES = 128, /* of a page, around its items */
};

struct report {
	uint64_t id; /* of its next page */
	json_t *items;
	size_t sent;
};

struct reports {
	pthread_mutex_t lock;
	struct report kept[KEPT];
	unsigned oldest;
};

struct reports *reports_create(void)
{
	struct reports *const reports = xzalloc(sizeof(*reports));

	pthread_mutex_init(&reports->lock, NULL);
	return reports;
}

void reports_destroy(struct reports *reports)
{
	for (unsigned i = 0; i < KEPT; i++)
		json_decref(reports->kept[i].items);
	pthread_mutex_destroy(&reports->lock);
	free(reports);
}

static void keep(struct reports *reports, const struct report *report)
{
	unsigned at = 0;

	pthread_mutex_lock(&reports->lock);
	while (at < KEPT && reports->kept[at].items)
		at++;
	if (at == KEPT)
		at = reports->oldest++ % KEPT;
	json_decref(reports->kept[at].items);
	reports->kept[at] = *report;
	pthread_mutex_unlock(&reports->lock);
}

static void answer_page(struct command *command, struct report report)
{
	json_t *const page = json_array();
	size_t bytes = FRAME_BYTES;
	char next[17];

	command->answer = json_pack("{s:o}", "items", page);
	for (; report.sent < json_array_size(report.items); report.sent++) {
		const json_t *const item = json_array_get(report.items, report.sent);

		bytes += json_dumpb(item, NULL, 0, JSON_COMPACT) + 1;
		if (bytes > CONTROL_ANSWER_BYTES)
			break;
		/* A copy, since the page and the report are freed on different threads. */
		json_array_append_new(page, json_deep_copy(item));
	}
	if (report.sent == json_array_size(report.items)) {
		json_decref(report.items);
		return;
	}
	report.id = random_id();
	format_into(next, sizeof(next), "%016" PRIx64, report.id);
	json_object_set_new(command->answer, "next", json_string(next));
	keep(command->reports, &report);
}

void reports_begin(struct command *command, json_t *items)
{
	answer_page(command, (struct report){ .items = items });
}

int reports_continue(struct command *command, const char *after)
{
	struct reports *const reports = command->reports;
	const uint64_t id = strtoull(after, NULL, 16);
	struct report report = { 0 };

	pthread_mutex_lock(&reports->lock);
	for (unsigned i = 0; i < KEPT && !report.items; i++) {
		if (reports->kept[i].id == id) {
			report = reports->kept[i];
			reports->kept[i] = (struct report){ 0 };
		}
	}
	pthread_mutex_unlock(&reports->lock);
	if (!report.items)
		return error_set(&command->error, -ESTALE, "the rest of the report has been lost");
	answer_page(command, report);
	return 0;
}
