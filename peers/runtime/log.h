/* Log lines on standard error, from any thread. */
#ifndef PEERS_RUNTIME_LOG_H
#define PEERS_RUNTIME_LOG_H

#include "xtypes/base.h"

enum log_level {
	LOG_LEVEL_ERROR,
	LOG_LEVEL_WARNING,
	LOG_LEVEL_INFO,
	LOG_LEVEL_DEBUG
};

extern const char *const log_level_names[LOG_LEVEL_DEBUG + 1];

/* Call before starting threads. `process` starts every line, and must outlive them. */
void log_configure(const char *process, enum log_level level);

/* Each place that logs has one, so that a repeating message cannot flood the log. */
struct log_site {
	uint64_t window_start;
	unsigned written, dropped;
};

PRINTF_LIKE(3, 4)
void log_write(struct log_site *site, enum log_level level, const char *format, ...);

#define log_at(level, ...)                                                                         \
	do {                                                                                       \
		static struct log_site log_site;                                                   \
		log_write(&log_site, level, __VA_ARGS__);                                          \
	} while (0)
#define log_error(...) log_at(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_at(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_at(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_at(LOG_LEVEL_DEBUG, __VA_ARGS__)

#endif
