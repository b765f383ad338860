#include "peers/client/layout.h"

static bool is_image(const struct layout *layout)
{
	return layout->store != XSEG_HOME_STORE;
}

void layout_name_prefix(const struct layout *layout, struct xseg_request *request)
{
	xseg_name_layer(request, is_image(layout) ? layout->store : layout->layer,
			is_image(layout));
}

void layout_name_object(const struct layout *layout, uint64_t index, struct xseg_request *request)
{
	xseg_name_block(request, is_image(layout) ? layout->store : layout->layer, is_image(layout),
			index);
	request->object_size = layout->object_size;
}
