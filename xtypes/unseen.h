/*
 * Tells ThreadSanitizer of an order between threads that holds by means it cannot see: another
 * process, or a library that was built without it. What a thread did before a release is seen by
 * one that later acquires the same address. These make no order, and are empty in other builds.
 */
#ifndef XTYPES_UNSEEN_H
#define XTYPES_UNSEEN_H

#if defined(__SANITIZE_THREAD__)
#define THREADS_SANITIZED 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define THREADS_SANITIZED 1
#endif
#endif

#ifdef THREADS_SANITIZED
#include <sanitizer/tsan_interface.h>
#define unseen_release(address) __tsan_release((void *)(address))
#define unseen_acquire(address) __tsan_acquire((void *)(address))
#else
#define THREADS_SANITIZED 0
static inline void unseen_release(const volatile void *address)
{
	(void)address;
}

static inline void unseen_acquire(const volatile void *address)
{
	(void)address;
}
#endif

#endif
