#include "tests/stress/model.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "xtypes/xhash.h"

struct stamp {
	uint32_t tag, sector, version, checksum;
	uint64_t filling[SECTOR / 8 - 2];
};

void give_up(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	vfprintf(stderr, format, arguments);
	va_end(arguments);
	fputc('\n', stderr);
	_exit(EXIT_FAILURE);
}

struct model *model_map(const char *path)
{
	const int fd = open(path, O_RDWR | O_CLOEXEC);
	struct stat found;

	if (fd < 0 || fstat(fd, &found) || found.st_size != sizeof(struct model))
		give_up("%s is not a model", path);
	struct model *const model =
		mmap(NULL, sizeof(*model), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);

	if (model == MAP_FAILED)
		give_up("cannot map %s: %m", path);
	close(fd);
	return model;
}

void model_stamp(const struct model *model, void *data, uint32_t sector, uint32_t version)
{
	struct stamp *const stamp = data;
	const uint64_t hash =
		xhash_integer(xhash_integer((uint64_t)sector << 32 | version) + model->tag);

	stamp->tag = model->tag;
	stamp->sector = sector;
	stamp->version = version;
	stamp->checksum = (uint32_t)hash;
	for (size_t i = 0; i < ARRAY_SIZE(stamp->filling); i++)
		stamp->filling[i] = hash * (2 * i + 1);
}

static void check_sector(const struct model *model, const struct stamp *found, uint32_t sector)
{
	static const struct stamp zeros;
	const uint32_t least = model->acknowledged[sector], most = model->sent[sector];
	struct stamp expected;

	if (!memcmp(found, &zeros, SECTOR)) {
		if (model->zeroed[sector] < least)
			give_up("sector %u is zeros, not version %u to %u", sector, least, most);
		return;
	}
	model_stamp(model, &expected, sector, found->version);
	if (memcmp(found, &expected, SECTOR) != 0)
		give_up("sector %u is torn or misplaced: it starts as version %u of sector %u of "
			"volume %u",
			sector, found->version, found->sector, found->tag);
	if (found->version < least || found->version > most)
		give_up("sector %u is version %u, not %u to %u (durable: %u; last zeroed: %u)",
			sector, found->version, least, most, (unsigned)model->durable[sector],
			(unsigned)model->zeroed[sector]);
}

void model_check(const struct model *model, const char *data, uint32_t first, uint32_t count)
{
	for (uint32_t i = 0; i < count; i++)
		check_sector(model, (const void *)(data + i * SECTOR), first + i);
}
