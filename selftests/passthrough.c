// SPDX-License-Identifier: GPL-2.0
/*
 * passthrough REQUEST [FIELD=NUMBER]...: one NVMe ioctl or io_uring command on descriptor 3.
 *
 * Data for the drive comes from standard input, and data from it goes to
 * standard output. The outcome goes to standard error, as "status S result R"
 * or as the name of an error. Built on the kernel's nolibc, so that a 32-bit
 * program needs no 32-bit C library.
 */

#include <linux/io_uring.h>
#include <linux/mman.h>
#include <linux/nvme_ioctl.h>

#define DEVICE 3
#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

static const struct {
	const char *name;
	unsigned int number;
} requests[] = {
	{ "id", NVME_IOCTL_ID },
	{ "admin", NVME_IOCTL_ADMIN_CMD },
	{ "admin64", NVME_IOCTL_ADMIN64_CMD },
	{ "io", NVME_IOCTL_IO_CMD },
	{ "io64", NVME_IOCTL_IO64_CMD },
	{ "vectored", NVME_IOCTL_IO64_CMD_VEC },
	{ "submit", NVME_IOCTL_SUBMIT_IO },
	{ "reset", NVME_IOCTL_RESET },
	{ "rescan", NVME_IOCTL_RESCAN },
	{ "subsystem-reset", NVME_IOCTL_SUBSYS_RESET },
	{ "uring-admin", NVME_URING_CMD_ADMIN },
	{ "uring-vectored", NVME_URING_CMD_ADMIN_VEC },
};

static const char *const error_names[] = {
	[EINTR] = "EINTR",   [EIO] = "EIO",	  [EACCES] = "EACCES", [EFAULT] = "EFAULT",
	[ENODEV] = "ENODEV", [EINVAL] = "EINVAL", [ENOTTY] = "ENOTTY",
};

static char data[1 << 20] __attribute__((aligned(4096)));
static char **fields;

/* The value of a FIELD=NUMBER argument, whose `prefix` is "FIELD=", or 0. */
static unsigned long field(const char *prefix)
{
	for (char **argument = fields; *argument; argument++)
		if (!strncmp(*argument, prefix, strlen(prefix)))
			return strtoul(*argument + strlen(prefix), NULL, 0);
	return 0;
}

/* Calls `move`, which is like read(), until all of `length` is done. */
#define MOVE_ALL(move, fd, buffer, length)                              \
	for (ssize_t done = 0, step; done < (length); done += step) {   \
		step = move(fd, (buffer) + done, (length) - done);      \
		if (step <= 0)                                          \
			exit(2);                                        \
	}

/* Like ioctl(), through a ring of one entry. With registered=1 the ring knows the buffer. */
static int send_through_ring(unsigned int request, const void *command, unsigned long *result)
{
	struct io_uring_params ring = { .flags = IORING_SETUP_SQE128 | IORING_SETUP_CQE32 |
						 IORING_SETUP_NO_SQARRAY };
	int fd = syscall(__NR_io_uring_setup, 1, &ring), access = PROT_READ | PROT_WRITE;
	struct iovec all = { data, sizeof(data) };
	struct io_uring_sqe *entry;
	struct io_uring_cqe *done;
	char *rings;

	if (fd < 0)
		return -1;
	rings = mmap(NULL, 4096, access, MAP_SHARED, fd, IORING_OFF_SQ_RING);
	entry = mmap(NULL, 4096, access, MAP_SHARED, fd, IORING_OFF_SQES);
	if (rings == MAP_FAILED || entry == MAP_FAILED)
		return -1;
	entry->opcode = IORING_OP_URING_CMD;
	entry->fd = DEVICE;
	entry->cmd_op = request;
	memcpy(entry->cmd, command, sizeof(struct nvme_uring_cmd));
	if (field("registered=")) {
		entry->uring_cmd_flags = IORING_URING_CMD_FIXED;
		if (syscall(__NR_io_uring_register, fd, IORING_REGISTER_BUFFERS, &all, 1))
			return -1;
	}
	*(__u32 *)(rings + ring.sq_off.tail) = 1;
	if (syscall(__NR_io_uring_enter, fd, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0) < 0)
		return -1;
	done = (void *)(rings + ring.cq_off.cqes);
	*result = done->big_cqe[0];
	errno = -done->res;
	return done->res;
}

static int send(unsigned int request, void *buffer, unsigned int length, unsigned long *result)
{
	struct iovec halves[] = { { buffer, length / 2 }, { buffer + length / 2, length / 2 } };
	/* A 32-bit kernel would ignore the upper half of an address, so a 64-bit one has to. */
	__u64 address = (unsigned long)buffer | (__u64)field("upper=") << 32;
	union {
		struct nvme_passthru_cmd narrow;
		struct nvme_passthru_cmd64 wide;
	} command = { .wide = {
		.opcode = field("opcode="),
		.flags = field("flags="),
		.nsid = field("nsid="),
		.addr = address,
		.data_len = length,
		.cdw10 = field("cdw10="),
		.cdw11 = field("cdw11="),
		.cdw12 = field("cdw12="),
	} };
	struct nvme_user_io io = {
		.opcode = command.wide.opcode,
		.flags = command.wide.flags,
		.addr = address,
		.slba = command.wide.cdw10,
		.nblocks = command.wide.cdw12,
	};
	int status;

	if (request == NVME_IOCTL_SUBMIT_IO)
		return ioctl(DEVICE, request, &io);
	if (request == NVME_IOCTL_IO64_CMD_VEC || request == NVME_URING_CMD_ADMIN_VEC) {
		command.wide.addr = (unsigned long)halves;
		command.wide.vec_cnt = COUNT(halves);
	}
	/* struct nvme_uring_cmd starts as that of the ioctls does. */
	if (request == NVME_URING_CMD_ADMIN || request == NVME_URING_CMD_ADMIN_VEC)
		return send_through_ring(request, &command, result);
	status = ioctl(DEVICE, request, &command);
	*result = _IOC_SIZE(request) == sizeof(command.wide) ? command.wide.result :
							       command.narrow.result;
	return status;
}

int main(int argc, char **argv)
{
	unsigned long length, result = 0;
	unsigned int request = 0;
	int status, to_drive;
	char *buffer;

	for (size_t i = 0; argc > 1 && i < COUNT(requests); i++)
		if (!strcmp(argv[1], requests[i].name))
			request = requests[i].number;
	fields = argv + 1;
	length = field("length=");
	if (!request || length + field("offset=") > sizeof(data)) {
		fprintf(stderr, "usage: passthrough REQUEST [FIELD=NUMBER]... 3<DEVICE\n");
		return 2;
	}
	buffer = data + field("offset=");
	to_drive = field("opcode=") & 1;

	/* The buffer is the start of standard input, and the ioctl has to read it page by page. */
	if (field("mapped=")) {
		buffer = mmap(NULL, length, PROT_READ, MAP_SHARED, STDIN_FILENO, 0);
		if (buffer == MAP_FAILED || syscall(__NR_madvise, buffer, length, MADV_RANDOM))
			return 2;
	} else if (to_drive)
		MOVE_ALL(read, STDIN_FILENO, buffer, (ssize_t)length);
	status = send(request, field("address=") ? (void *)field("address=") : buffer, length, &result);
	if (status < 0) {
		if ((size_t)errno < COUNT(error_names) && error_names[errno])
			fprintf(stderr, "%s\n", error_names[errno]);
		else
			fprintf(stderr, "error %d\n", errno);
		return 1;
	}
	if (!to_drive && !status)
		MOVE_ALL(write, STDOUT_FILENO, buffer, (ssize_t)length);
	fprintf(stderr, "status 0x%x result 0x%lx\n", status, result);
	return 0;
}
