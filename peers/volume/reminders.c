#include "peers/volume/reminders.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>

struct reminders {
	pthread_mutex_t lock;
	struct indexes due;
	_Atomic uint64_t confirmed[1024]; /* by id, which is random */
};

struct reminders *reminders_create(void)
{
	struct reminders *const reminders = xzalloc(sizeof(*reminders));

	pthread_mutex_init(&reminders->lock, NULL);
	return reminders;
}

void reminders_destroy(struct reminders *reminders)
{
	indexes_destroy(&reminders->due);
	pthread_mutex_destroy(&reminders->lock);
	free(reminders);
}

void reminders_add(struct reminders *reminders, uint64_t family)
{
	pthread_mutex_lock(&reminders->lock);
	indexes_add(&reminders->due, family);
	pthread_mutex_unlock(&reminders->lock);
}

struct indexes reminders_take(struct reminders *reminders)
{
	pthread_mutex_lock(&reminders->lock);
	struct indexes taken = reminders->due;

	reminders->due = (struct indexes){ 0 };
	pthread_mutex_unlock(&reminders->lock);
	indexes_sort(&taken);
	return taken;
}

void reminders_note_confirmed(struct reminders *reminders, uint64_t family)
{
	atomic_store(&reminders->confirmed[family % ARRAY_SIZE(reminders->confirmed)], family);
}

bool reminders_confirmed(struct reminders *reminders, uint64_t family)
{
	return atomic_load(&reminders->confirmed[family % ARRAY_SIZE(reminders->confirmed)]) ==
	       family;
}
