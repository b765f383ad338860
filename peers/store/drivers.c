/* Which driver serves a location. */
#include <string.h>
#include <strings.h>

#include "peers/store/driver.h"

static const struct {
	const char *scheme; /* empty for a path */
	bool home;
	const struct store_driver *driver;
} drivers[] = {
	{ "", true, &directory_driver },
	{ "", false, &image_driver },
	{ "nbd", false, &nbd_driver },
	{ "nbds", false, &nbd_driver },
};

const struct store_driver *store_driver_for(const char *location, bool home, struct error *error)
{
	const bool path = location[0] == '/';
	/* In "nbd+unix://", the transport is the driver's business. */
	const size_t length = path ? 0 : strcspn(location, "+:");

	for (size_t i = 0; i < ARRAY_SIZE(drivers) && (path || length); i++)
		if (drivers[i].home == home && strlen(drivers[i].scheme) == length &&
		    !strncasecmp(location, drivers[i].scheme, length))
			return drivers[i].driver;
	error_describe(error, -EPROTONOSUPPORT, false, "there is no driver for '%s': %s", location,
		       home ? "the store must be a directory"
			    : "an image must be an absolute path or an NBD URI");
	return NULL;
}
