/* xworkq and xwaitq. Each job writes its letter in a journal, so a test reads the order off. */
#include "tests/unit/unit.h"
#include "xtypes/xwaitq.h"

static struct xworkq runner;
static struct xwaitq waiters;
static struct xwork jobs[4];
static char journal[32];

static void note(struct xwork *work)
{
	journal[strlen(journal)] = (char)('a' + (work - jobs));
}

static void set_up(void)
{
	memset(journal, 0, sizeof(journal));
	xworkq_init(&runner);
	xwaitq_init(&waiters);
	for (size_t i = 0; i < ARRAY_SIZE(jobs); i++)
		xwork_init(&jobs[i], note);
}

static void add_others(struct xwork *work)
{
	xworkq_add(&runner, &jobs[1]);
	xworkq_add(&runner, &jobs[2]);
	xworkq_add(&runner, &jobs[3]);
	xwork_cancel(&jobs[2]);
	note(work);
}

START_TEST(a_job_added_by_a_job_waits_for_it)
{
	jobs[0].run = add_others;
	xworkq_add(&runner, &jobs[0]);
	ck_assert_str_eq(journal, "abd");
}
END_TEST

START_TEST(waiters_wake_in_order)
{
	ck_assert_ptr_null(xwaitq_first(&waiters));
	xwaitq_wake_all(&waiters, &runner);
	xwaitq_add(&waiters, &jobs[0]);
	xwaitq_add(&waiters, &jobs[1]);
	xwaitq_add(&waiters, &jobs[2]);
	xwaitq_add_first(&waiters, &jobs[3]);
	xwork_cancel(&jobs[1]);
	xwork_cancel(&jobs[1]);
	ck_assert_ptr_eq(xwaitq_first(&waiters), &jobs[3]);
	xwaitq_wake_all(&waiters, &runner);
	ck_assert_str_eq(journal, "dac");
	ck_assert(xwaitq_empty(&waiters));
}
END_TEST

static void wait_again(struct xwork *work)
{
	note(work);
	xwaitq_add(&waiters, work);
}

START_TEST(a_job_that_waits_again_runs_once_a_waking)
{
	jobs[0].run = wait_again;
	xwaitq_add(&waiters, &jobs[0]);
	xwaitq_add(&waiters, &jobs[1]);
	xwaitq_wake_all(&waiters, &runner);
	ck_assert_str_eq(journal, "ab");
	xwaitq_wake_all(&waiters, &runner);
	ck_assert_str_eq(journal, "aba");
}
END_TEST

static void add_then_wake(struct xwork *work)
{
	xworkq_add(&runner, &jobs[3]);
	xwaitq_wake_all(&waiters, &runner);
	note(work);
}

START_TEST(woken_jobs_go_behind_those_queued)
{
	jobs[0].run = add_then_wake;
	xwaitq_add(&waiters, &jobs[1]);
	xwaitq_add(&waiters, &jobs[2]);
	xworkq_add(&runner, &jobs[0]);
	ck_assert_str_eq(journal, "adbc");
}
END_TEST

UNIT_CASE(queues)
{
	tcase_add_checked_fixture(tests, set_up, NULL);
	tcase_add_test(tests, a_job_added_by_a_job_waits_for_it);
	tcase_add_test(tests, waiters_wake_in_order);
	tcase_add_test(tests, a_job_that_waits_again_runs_once_a_waking);
	tcase_add_test(tests, woken_jobs_go_behind_those_queued);
}
