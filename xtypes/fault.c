#include "xtypes/fault.h"

#include "xtypes/units.h"
#include "xtypes/xhash.h"

struct fault_table *fault_table;

bool fault_draw(enum fault_point point)
{
	if (!fault_table)
		return false;
	struct fault_setting *const setting = &fault_table->points[point];
	uint64_t left = setting->left;

	if (!left)
		return false;
	uint64_t state = fault_table->draws++;

	if (xrandom(&state) % AMOUNT_WHOLE >= setting->chance)
		return false;
	while (left && !atomic_compare_exchange_weak(&setting->left, &left, left - 1))
		continue;
	setting->fired += left != 0;
	return left != 0;
}
