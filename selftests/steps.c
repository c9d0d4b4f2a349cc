// SPDX-License-Identifier: GPL-2.0
/*
 * steps COMMAND...: holds COMMAND before each system call that changes something.
 *
 * For each it writes "GROUP PID WHAT" to descriptor 3, and waits for a byte on
 * descriptor 4: a newline for the next step, and anything else to run to the
 * end. GROUP is the process id of COMMAND, which leads a process group; PID
 * differs in the programs that it starts. The status is as a shell gives it.
 */

#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/aio_abi.h>
#include <linux/dm-ioctl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <signal.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define REPORTS 3
#define REPLIES 4
#define FAILED 125
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* How to tell what a call acts on. */
enum object { NOTHING, DESCRIPTOR, PATH_0, PATH_1, PATH_3, IOCTL, IOCB };

static const struct {
	unsigned int number;
	const char *name;
	enum object object;
} calls[] = {
	{ SYS_write, "write", DESCRIPTOR },
	{ SYS_pwrite64, "write", DESCRIPTOR },
	{ SYS_io_submit, "write", IOCB },
	{ SYS_fsync, "sync", DESCRIPTOR },
	{ SYS_fdatasync, "sync", DESCRIPTOR },
	{ SYS_fallocate, "erase", DESCRIPTOR },
	{ SYS_rename, "rename", PATH_1 },
	{ SYS_renameat, "rename", PATH_3 },
	{ SYS_renameat2, "rename", PATH_3 },
	{ SYS_unlink, "unlink", PATH_0 },
	{ SYS_unlinkat, "unlink", PATH_1 },
	{ SYS_ioctl, "ioctl", IOCTL },
	{ SYS_init_module, "insmod", NOTHING },
	{ SYS_finit_module, "insmod", NOTHING },
	{ SYS_delete_module, "rmmod", NOTHING },
	{ SYS_execve, "run", PATH_0 },
	{ SYS_exit_group, "exit", NOTHING },
};

/* As much as is mapped. The rest reads as zeros. */
static void peek(pid_t pid, unsigned long address, void *buffer, size_t size)
{
	struct iovec here = { buffer, size }, there = { (void *)address, size };

	memset(buffer, 0, size);
	process_vm_readv(pid, &here, 1, &there, 1, 0);
}

/* Printing is no step. */
static bool name_file(pid_t pid, int fd, char *text)
{
	char link[64];

	snprintf(link, sizeof(link), "/proc/%d/fd/%d", pid, fd);
	return fd > STDERR_FILENO && readlink(link, text, PATH_MAX - 1) > 0 && text[0] == '/';
}

static void name_by_number(dev_t number, char *text)
{
	char path[64];
	int fd;

	snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/dm/name", major(number), minor(number));
	fd = open(path, O_RDONLY);
	if (fd < 0)
		return;
	if (read(fd, text, DM_NAME_LEN) > 0)
		text[strcspn(text, "\n")] = '\0';
	close(fd);
}

/* The verb for a request to the device mapper, or NULL if it only asks. */
static const char *name_mapping(pid_t pid, unsigned int request, unsigned long address, char *text)
{
	struct dm_ioctl header;

	peek(pid, address, &header, sizeof(header));
	snprintf(text, PATH_MAX, "%.*s", DM_NAME_LEN, header.name);
	if (!text[0])
		name_by_number(header.dev, text);
	switch (_IOC_NR(request)) {
	case DM_DEV_CREATE_CMD:
		return "dm-create";
	case DM_DEV_REMOVE_CMD:
		return "dm-remove";
	case DM_DEV_RENAME_CMD:
		return "dm-rename";
	case DM_TABLE_LOAD_CMD:
		return "dm-load";
	case DM_TARGET_MSG_CMD:
		return "dm-message";
	case DM_DEV_SUSPEND_CMD:
		return header.flags & DM_SUSPEND_FLAG ? "dm-suspend" : "dm-resume";
	default:
		return NULL;
	}
}

/* Returns the verb of the call that pid is about to make, or NULL if that is no step. */
static const char *describe(pid_t pid, char *text)
{
	struct __ptrace_syscall_info info;
	const __uint64_t *args = info.seccomp.args;
	unsigned long address;
	const char *verb;
	struct iocb iocb;

	if (ptrace(PTRACE_GET_SYSCALL_INFO, pid, sizeof(info), &info) <= 0)
		return NULL;
	verb = calls[info.seccomp.ret_data].name;
	switch (calls[info.seccomp.ret_data].object) {
	case NOTHING:
		break;
	case DESCRIPTOR:
		return name_file(pid, args[0], text) ? verb : NULL;
	case PATH_0:
		peek(pid, args[0], text, PATH_MAX - 1);
		break;
	case PATH_1:
		peek(pid, args[1], text, PATH_MAX - 1);
		break;
	case PATH_3:
		peek(pid, args[3], text, PATH_MAX - 1);
		break;
	case IOCTL:
		if (_IOC_TYPE(args[1]) == DM_IOCTL)
			return name_mapping(pid, args[1], args[2], text);
		return _IOC_DIR(args[1]) == _IOC_WRITE && name_file(pid, args[0], text) ? verb : NULL;
	case IOCB:
		peek(pid, args[2], &address, sizeof(address));
		peek(pid, address, &iocb, sizeof(iocb));
		if (iocb.aio_lio_opcode != IOCB_CMD_PWRITE || !name_file(pid, iocb.aio_fildes, text))
			return NULL;
	}
	return verb;
}

/* Returns whether the next step is wanted too. */
static bool report(pid_t group, pid_t pid)
{
	char text[PATH_MAX] = "", reply;
	const char *verb = describe(pid, text);

	if (!verb)
		return true;
	dprintf(REPORTS, "%d %d %s %s\n", group, pid, verb, text);
	return read(REPLIES, &reply, 1) == 1 && reply == '\n';
}

/* With a filter only these calls stop, which matters on an emulated CPU. */
static void start(char **command)
{
	struct sock_filter filter[2 * COUNT(calls) + 2], *next = filter;
	struct sock_fprog program = { COUNT(filter), filter };

	*next++ = (struct sock_filter)BPF_STMT(BPF_LD | BPF_W | BPF_ABS,
					       offsetof(struct seccomp_data, nr));
	for (size_t i = 0; i < COUNT(calls); i++) {
		*next++ = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ, calls[i].number, 0, 1);
		*next++ = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_TRACE | i);
	}
	*next = (struct sock_filter)BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW);

	/* A shell has its background jobs ignore these. */
	signal(SIGINT, SIG_DFL);
	signal(SIGQUIT, SIG_DFL);
	if (setpgid(0, 0) || ptrace(PTRACE_TRACEME, 0, 0, 0) || raise(SIGSTOP) ||
	    prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program))
		err(FAILED, "cannot trace");
	execvp(command[0], command);
	err(FAILED, "%s", command[0]);
}

int main(int argc, char **argv)
{
	const long options = PTRACE_O_TRACESECCOMP | PTRACE_O_TRACEFORK | PTRACE_O_TRACEVFORK |
			     PTRACE_O_TRACECLONE | PTRACE_O_TRACEEXEC | PTRACE_O_EXITKILL;
	bool has_begun = false, is_wanted = true;
	int status, result = FAILED;
	pid_t group, pid;

	if (argc < 2 || fcntl(REPORTS, F_SETFD, FD_CLOEXEC) || fcntl(REPLIES, F_SETFD, FD_CLOEXEC))
		errx(FAILED, "usage: steps COMMAND... 3>REPORTS 4<REPLIES");
	group = fork();
	if (!group)
		start(argv + 1);
	if (group < 0 || waitpid(group, NULL, 0) < 0 ||
	    ptrace(PTRACE_SETOPTIONS, group, 0, options) || ptrace(PTRACE_CONT, group, 0, 0))
		err(FAILED, "cannot trace");

	while ((pid = waitpid(-1, &status, __WALL)) > 0) {
		int event = status >> 16;
		long signal = WSTOPSIG(status);

		if (!WIFSTOPPED(status)) {
			if (pid == group)
				result = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
			continue;
		}
		has_begun |= event == PTRACE_EVENT_EXEC;
		if (event == PTRACE_EVENT_SECCOMP && has_begun && is_wanted)
			is_wanted = report(group, pid);
		/* Each new process begins with a SIGSTOP of the tracer's own. */
		ptrace(PTRACE_CONT, pid, 0, event || signal == SIGSTOP ? 0 : signal);
	}
	return result;
}
