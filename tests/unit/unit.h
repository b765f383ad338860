/*
 * Unit tests, on the check library. Each folder is one program and each file one test case.
 * CK_RUN_CASE=NAME runs one file's tests; CK_FORK=no suits a debugger.
 */
#ifndef TESTS_UNIT_UNIT_H
#define TESTS_UNIT_UNIT_H

#include <check.h>

#include "xtypes/error.h"

void unit_register(const char *name, void (*add_tests)(TCase *tests));

/* Ends a file: UNIT_CASE(name) { tcase_add_test(tests, ...); } */
#define UNIT_CASE(name)                                                                            \
	static void add_tests(TCase *tests);                                                       \
	__attribute__((constructor)) static void register_case(void)                               \
	{                                                                                          \
		unit_register(#name, add_tests);                                                   \
	}                                                                                          \
	static void add_tests(TCase *tests)

/* Runs the test once for each row of an array, whose index it finds in `_i`. */
#define add_table_test(tests, test, table) tcase_add_loop_test(tests, test, 0, ARRAY_SIZE(table))

/* As ck_assert, without its system call on success: for use in long loops. */
#define require(condition) ((condition) ? (void)0 : ck_abort_msg("%s", #condition))

#define assert_ok(status, error) ck_assert_msg(!(status), "%s", (error)->text)
#define assert_mentions(error, words)                                                              \
	ck_assert_msg(strstr((error)->text, words), "'%s' lacks '%s'", (error)->text, words)

/* A new directory, removed with its contents when the program ends. The caller frees the name. */
char *unit_directory(void);

#endif
