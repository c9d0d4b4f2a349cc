// SPDX-License-Identifier: GPL-2.0
/*
 * Preloaded into QEMU by `run --dilate`. QEMU derives every timer of the guest from
 * CLOCK_MONOTONIC, which runs VM_DILATE times slower here. TCG passes the host's TSC
 * through, but the guest calibrates it against those timers.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <poll.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

#define NSEC_PER_SEC 1000000000

static int64_t factor;
static typeof(clock_gettime) *host_clock_gettime;
static typeof(ppoll) *host_ppoll;

/* Not a constructor, since those of other libraries may read the clock first. */
static void init(void)
{
	if (factor)
		return;
	host_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
	host_ppoll = dlsym(RTLD_NEXT, "ppoll");
	factor = atoi(getenv("VM_DILATE"));
}

static struct timespec to_guest(struct timespec host)
{
	int64_t rest = host.tv_sec % factor * NSEC_PER_SEC + host.tv_nsec;

	return (struct timespec){ host.tv_sec / factor, rest / factor };
}

static struct timespec to_host(struct timespec guest)
{
	int64_t ns = guest.tv_nsec * factor;

	return (struct timespec){ guest.tv_sec * factor + ns / NSEC_PER_SEC, ns % NSEC_PER_SEC };
}

int clock_gettime(clockid_t clock, struct timespec *now)
{
	int error;

	init();
	error = host_clock_gettime(clock, now);
	if (!error && clock == CLOCK_MONOTONIC)
		*now = to_guest(*now);
	return error;
}

/* The main loop waits here for the next timer. */
int ppoll(struct pollfd *fds, nfds_t count, const struct timespec *timeout, const sigset_t *mask)
{
	struct timespec host_timeout;

	init();
	if (!timeout)
		return host_ppoll(fds, count, NULL, mask);
	host_timeout = to_host(*timeout);
	return host_ppoll(fds, count, &host_timeout, mask);
}

/* What a program that was built with _FORTIFY_SOURCE calls instead. */
int __ppoll_chk(struct pollfd *fds, nfds_t count, const struct timespec *timeout,
		const sigset_t *mask, size_t size)
{
	return ppoll(fds, count, timeout, mask);
}

/* QEMU's condition variables have their deadlines on CLOCK_MONOTONIC. */
int pthread_cond_timedwait(pthread_cond_t *cond, pthread_mutex_t *mutex,
			   const struct timespec *deadline)
{
	struct timespec host_deadline;

	init();
	host_deadline = to_host(*deadline);
	return pthread_cond_clockwait(cond, mutex, CLOCK_MONOTONIC, &host_deadline);
}
