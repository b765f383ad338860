#include "peers/client/layout.h"

/* This is on the path of every request, where printf would cost as much as the hit. */
static void append_hex(struct xseg_request *request, uint64_t value, unsigned digits)
{
	char *const start = request->name + request->name_length;

	for (unsigned i = digits; i-- > 0; value >>= 4)
		start[i] = "0123456789abcdef"[value & 15];
	start[digits] = '\0';
	request->name_length = (uint16_t)(request->name_length + digits);
}

void layout_name_prefix(const struct layout *layout, struct xseg_request *request)
{
	request->store = layout->store;
	request->space = XSEG_BLOCKS;
	request->name_length = 0;
	if (layout->store == XSEG_HOME_STORE) {
		append_hex(request, layout->layer, LAYOUT_PREFIX_LENGTH - 1);
		request->name[request->name_length++] = '/';
	}
	request->name[request->name_length] = '\0';
}

void layout_name_object(const struct layout *layout, uint64_t index, struct xseg_request *request)
{
	layout_name_prefix(layout, request);
	append_hex(request, index, highest_bit(index | 1) / 4 + 1);
	request->object_size = layout->object_size;
}
