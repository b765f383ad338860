/*
 * A world has one thread, so liburcu's own are kept out of it: the linker puts these in the place
 * of the functions that would use them. Deferred frees then happen at moments that the seed
 * decides, and a kill waits for no grace period.
 */
#include <urcu/urcu-memb.h>

#include "tests/simulator/world.h"
#include "xtypes/xindex.h"

#define INSTEAD_OF(name) __asm__("__wrap_" #name)

typedef struct cds_lfht *table_maker(unsigned long size, unsigned long least, unsigned long most,
				     int flags, const struct cds_lfht_mm_type *memory,
				     const struct rcu_flavor_struct *flavor,
				     pthread_attr_t *attributes);

table_maker make_table __asm__("__real__cds_lfht_new");
table_maker make_fixed_table INSTEAD_OF(_cds_lfht_new);
void defer(struct rcu_head *head, void (*function)(struct rcu_head *))
	INSTEAD_OF(urcu_memb_call_rcu);
void await_deferred(void) INSTEAD_OF(urcu_memb_barrier);
void await_readers(void) INSTEAD_OF(urcu_memb_synchronize_rcu);

/* Every audit walks all of a table. */
enum {
	TABLE_SIZE = 4
};

static struct cds_wfcq_node *deferred;

struct cds_lfht *make_fixed_table(unsigned long size, unsigned long least, unsigned long most,
				  int flags, const struct cds_lfht_mm_type *memory,
				  const struct rcu_flavor_struct *flavor,
				  pthread_attr_t *attributes)
{
	(void)size, (void)least, (void)flags;
	return make_table(TABLE_SIZE, TABLE_SIZE, most, 0, memory, flavor, attributes);
}

void defer(struct rcu_head *head, void (*function)(struct rcu_head *))
{
	head->func = function;
	head->next.next = deferred;
	deferred = &head->next;
}

void await_readers(void)
{
	require(!urcu_memb_read_ongoing());
}

void await_deferred(void)
{
	await_readers();
	while (deferred) {
		struct rcu_head *const head = container_of(deferred, struct rcu_head, next);

		deferred = deferred->next;
		head->func(head);
	}
}
