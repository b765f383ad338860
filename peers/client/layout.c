#include "peers/client/layout.h"

void layout_name_prefix(const struct layout *layout, struct xseg_request *request)
{
	xseg_name_layer(request, layout_source(layout), layout_is_image(layout));
}

void layout_name_object(const struct layout *layout, uint64_t index, struct xseg_request *request)
{
	xseg_name_block(request, layout_source(layout), layout_is_image(layout), index);
	request->object_size = layout->object_size;
}
