#include "peers/store/directory/sieve.h"

#include <fcntl.h>
#include <string.h>

#include "peers/store/directory/names.h"

static bool is_absent(const struct root *root, const char *path)
{
	struct stat found;

	return fstatat(root->fd, path, &found, AT_SYMLINK_NOFOLLOW) && errno == ENOENT;
}

/* It can be, though absent, if another program has removed it. */
static bool is_open(struct handles *handles, const char *path)
{
	struct handle *const handle = handles_find(handles, path);

	if (handle)
		handles_put(handles, handle, false);
	return handle != NULL;
}

static void sift(struct thread_work *work)
{
	struct sieve *const sieve = container_of(work, struct sieve, work);
	const struct root *const root = &sieve->directory->root;
	struct object_path path, last = { .parent = "" };
	bool no_parent = false, in_place = true;
	struct store_job *job;
	struct error error;

	cds_list_for_each_entry(job, &sieve->batch, driver_link) {
		object_path_init(&path, job->base.request.space, job->base.request.name);
		if (strcmp(path.parent, last.parent) != 0) {
			no_parent = is_absent(root, path.parent);
			last = path;
		}
		job->no_effect = (no_parent || is_absent(root, path.file)) &&
				 !is_open(sieve->directory->handles, path.file);
	}
	for (unsigned space = 0; space < XSEG_SPACE_COUNT; space++)
		in_place = in_place && !root_verify(root, space, &error);
	/* If the store has gone, each job finds that out in the usual way. */
	cds_list_for_each_entry(job, &sieve->batch, driver_link)
		job->no_effect &= in_place;
}

static void sifted(struct thread_work *work)
{
	struct sieve *const sieve = container_of(work, struct sieve, work);
	struct store_job *job, *next;

	cds_list_for_each_entry_safe(job, next, &sieve->batch, driver_link) {
		if (job->no_effect)
			store_finish(job, 0);
		else
			store_offload(job, sieve->perform);
	}
	CDS_INIT_LIST_HEAD(&sieve->batch);
	sieve->busy = false;
	sieve_end_batch(sieve);
}

void sieve_init(struct sieve *sieve, const struct directory *directory, struct store *store,
		int (*perform)(void *state, struct store_job *job))
{
	*sieve = (struct sieve){ directory, store, perform,
				 .work = { .run = sift, .done = sifted } };
	CDS_INIT_LIST_HEAD(&sieve->gathered);
	CDS_INIT_LIST_HEAD(&sieve->batch);
}

bool sieve_add(struct sieve *sieve, struct store_job *job)
{
	const struct xseg_request *const request = &job->base.request;
	const bool zeroes = request->op == XSEG_ZERO || request->op == XSEG_DISCARD;

	if (request->op != XSEG_DELETE && (!zeroes || (request->flags & XSEG_NO_HOLE)))
		return false;
	cds_list_add_tail(&job->driver_link, &sieve->gathered);
	store_stir(sieve->store);
	return true;
}

void sieve_end_batch(struct sieve *sieve)
{
	if (sieve->busy || cds_list_empty(&sieve->gathered))
		return;
	sieve->busy = true;
	cds_list_splice(&sieve->gathered, &sieve->batch);
	CDS_INIT_LIST_HEAD(&sieve->gathered);
	thread_pool_submit(store_threads(sieve->store), &sieve->work);
}
