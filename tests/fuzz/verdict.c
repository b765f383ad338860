/* Apart from engine.c, because the store peer and the simulator have names in common. */
#include "peers/client/layout.h"
#include "peers/store/store.h"
#include "peers/store/stores.h"
#include "tests/fuzz/engine.h"

int store_verdict(const struct xseg_job *job)
{
	const struct xseg_request *const request = &job->request;
	struct store_job judged = { .base = *job };
	const int status = store_job_validate(&judged);
	const bool has_source = request->op == XSEG_COPY || request->op == XSEG_RENAME;
	const bool moves_data = request->op == XSEG_READ || request->op == XSEG_WRITE;

	require(!status || status == -EINVAL || status == -EOPNOTSUPP);
	if (status)
		return status;
	require(!moves_data || judged.length <= STORE_IO_MOST);
	require(!(moves_data || judged.change) || request->name_length);
	require(has_source == (judged.source[0] != 0) && !judged.source[XSEG_NAME_MAX]);
	require(request->op != XSEG_LIST || request->length > sizeof(uint64_t) + XSEG_NAME_MAX);
	if (request->store == XSEG_HOME_STORE || !(moves_data || judged.change))
		return 0;
	require(judged.offset % LAYOUT_IMAGE_OBJECT + judged.length <= LAYOUT_IMAGE_OBJECT);
	require(judged.offset <= (uint64_t)INT64_MAX - judged.length);
	require(store_job_fit(&judged, GIB, true) == (judged.change ? -EROFS : 0));
	require(judged.change || !judged.length || judged.offset + judged.length <= GIB);
	return 0;
}
