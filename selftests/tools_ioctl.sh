#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The passthrough ioctls, from 32-bit and 64-bit programs, and who may use them.
#
# machines: faults
# driver: nvme_qos
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

FLUSH=0 WRITE=1 READ=2 WRITE_ZEROES=8 VENDOR=0x80
GET_LOG=2 IDENTIFY=6 SET_FEATURES=9 GET_FEATURES=10
SUCCESS="status 0x0 "
# Sixteen blocks at 20 MiB.
RANGE=(nsid=1 cdw10=$((20 * 2048)) cdw12=15)

use_drive 1
NODE=/dev/${DISK%n1}
BITS=64 AS=()

# answers OUTCOME REQUEST [FIELD=NUMBER]...: on descriptor 3; data goes to $SCRATCH/out.
answers() {
	local outcome
	outcome=$("${AS[@]}" "passthrough-$BITS" "${@:2}" 2>&1 >"$SCRATCH/out" <"$SCRATCH/in") || true
	[[ $outcome == "$1"* ]] || fail "${*:2}: got '$outcome', expected '$1'"
}

drop_privilege() {
	AS=(setpriv --bounding-set -sys_admin)
}

# admin_commands BITS DEVICE
admin_commands() {
	local request
	BITS=$1
	exec 3<"$2"
	for request in admin admin64; do
		answers "$SUCCESS" $request opcode=$IDENTIFY cdw10=1 length=4096
		grep -qa "$(<"$CONTROLLER/serial")" "$SCRATCH/out"
		# The temperature threshold, 343 K.
		answers "status 0x0 result 0x157" $request opcode=$GET_FEATURES cdw10=4
	done
	answers "status 0x4001" admin opcode=0x7e
}

# admin_commands_through_io_uring BITS
admin_commands_through_io_uring() {
	local request registered
	BITS=$1
	exec 3<"$NODE"
	for request in uring-admin uring-vectored; do
		for registered in 0 1; do
			answers "$SUCCESS" $request opcode=$IDENTIFY cdw10=1 length=4096 registered=$registered
			grep -qa "$(<"$CONTROLLER/serial")" "$SCRATCH/out"
		done
	done
	answers "status 0x0 result 0x157" uring-admin opcode=$GET_FEATURES cdw10=4
	answers "status 0x4001" uring-admin opcode=0x7d length=512
	answers EFAULT uring-admin opcode=$IDENTIFY cdw10=1 length=4096 address=4096
	drop_privilege
	answers EACCES uring-admin opcode=$GET_LOG cdw10=0x7f0002 length=512
}

# The command arrives while the disk is frozen, and must not keep it from thawing.
io_command_waits_out_a_pci_reset() {
	local reset
	begin 1
	inject slow-ready delay=900ms starts=1
	exec 3<>"$NODE"
	echo 1 >"$(pci_device)/reset" &
	reset=$!
	await_count shutdowns = 1
	answers "$SUCCESS" io opcode=$FLUSH nsid=1
	wait "$reset"
	exec 3<&-
}

# The command has its request while its buffer is read from the disk that is being frozen.
pci_reset_waits_out_a_page_fault() {
	local command
	begin 1
	blockdev --flushbufs "$DEV"
	inject late-completion on=read delay=100ms count=16
	# shellcheck disable=SC2094  # One block of the disk is the buffer for a write to another.
	passthrough-64 io opcode=$WRITE nsid=1 cdw10=$((20 * 2048)) cdw12=127 length=65536 mapped=1 \
		<"$DEV" 3<>"$DEV" &
	command=$!
	await_count faults_fired -ge 1
	echo 1 >"$(pci_device)/reset"
	wait "$command"
}

# round_trip REQUEST [FIELD=NUMBER]...
round_trip() {
	head -c 8192 /dev/urandom >"$SCRATCH/in"
	answers "$SUCCESS" "$@" opcode=$WRITE "${RANGE[@]}" length=8192
	dd if="$DEV" bs=8k skip=$((20 * 128)) count=1 iflag=direct status=none | cmp - "$SCRATCH/in"
	answers "$SUCCESS" "$@" opcode=$READ "${RANGE[@]}" length=8192
	cmp "$SCRATCH/out" "$SCRATCH/in"
}

io_commands() {
	BITS=$1
	exec 3<>"$DEV"
	answers "status 0x1 " id
	round_trip io
	round_trip io64 offset=1
	round_trip vectored offset=512
	round_trip submit
	exec 3<>"$NODE"
	round_trip io
}

# The command's length, not the buffer's, tells the drive whether its second pointer is to a list.
longer_buffer_is_cut() {
	local request
	need_our_driver
	exec 3<>"$DEV"
	for request in io io64; do
		# Behind an IOMMU, no request is larger.
		head -c 128K /dev/urandom >"$SCRATCH/in"
		answers "$SUCCESS" $request opcode=$WRITE "${RANGE[@]}" length=131072
		dd if="$DEV" bs=8k skip=$((20 * 128)) count=1 iflag=direct status=none |
			cmp -n 8192 - "$SCRATCH/in"
		answers "$SUCCESS" $request opcode=$READ "${RANGE[@]}" length=16384
		cmp -n 8192 "$SCRATCH/out" "$SCRATCH/in"
	done
	# 8 KiB of the error log.
	answers "$SUCCESS" admin opcode=$GET_LOG cdw10=0x7ff0001 length=16384
	answers EINVAL admin opcode=$GET_LOG cdw10=0x7ff0001 length=4096
}

upper_half_is_ignored() {
	BITS=32
	exec 3<>"$DEV"
	round_trip io upper=0xdead
	round_trip submit upper=0xdead
	answers "$SUCCESS" admin opcode=$IDENTIFY cdw10=1 length=4096 upper=0xdead
}

reset_and_rescan() {
	BITS=$1
	mark
	exec 3<"$NODE"
	answers "$SUCCESS" reset
	answers "$SUCCESS" rescan
	expect_count resets = 1
	read_block
}

bad_requests_are_refused() {
	local request
	exec 3<>"$DEV"
	mark
	answers EINVAL io opcode=$READ "${RANGE[@]}" length=8192 flags=1
	answers EINVAL io opcode=$READ nsid=2 length=512
	answers EINVAL submit opcode=$WRITE_ZEROES
	answers EINVAL admin opcode=$IDENTIFY cdw10=1 length=512
	answers EINVAL io opcode=$READ nsid=1 cdw12=2047 length="$MIB"
	answers EFAULT io opcode=$READ "${RANGE[@]}" length=8192 address=4096
	answers EFAULT admin opcode=$IDENTIFY cdw10=1 length=4096 address=4096
	answers ENOTTY reset
	# The drive would write past these buffers.
	for request in io io64 vectored; do
		answers EINVAL $request opcode=$READ "${RANGE[@]}" length=4096
	done
	expect_count reads = 0 violations = 0
}

status_reaches_the_caller() {
	begin 1
	exec 3<"$DEV"
	inject error on=read status=0x6
	answers "status 0x6 " io opcode=$READ "${RANGE[@]}" length=8192
	exec 3<&-
}

unprivileged_admin_commands() {
	exec 3<>"$NODE"
	answers EACCES admin opcode=$SET_FEATURES cdw10=7
	drop_privilege
	answers "$SUCCESS" admin opcode=$IDENTIFY cdw10=1 length=4096
	answers "$SUCCESS" admin opcode=$IDENTIFY nsid=1 length=4096
	answers EACCES admin opcode=$IDENTIFY cdw10=2 length=4096
	answers EACCES admin opcode=$GET_LOG cdw10=0x7f0002 length=512
	answers EACCES admin opcode=0x80 nsid=1
	answers EACCES reset
	answers EACCES rescan
}

unprivileged_io_commands() {
	drop_privilege
	exec 3<>"$DEV"
	round_trip io
	round_trip vectored
	round_trip submit
	answers "$SUCCESS" io opcode=$FLUSH nsid=1
	answers EACCES io opcode=$VENDOR nsid=1
	answers EACCES io opcode=0x7c nsid=1
	exec 3<"$DEV"
	answers "$SUCCESS" io opcode=$READ "${RANGE[@]}" length=8192
	answers EACCES io opcode=$WRITE "${RANGE[@]}" length=8192
	answers EACCES submit opcode=$WRITE "${RANGE[@]}" length=8192
	answers EACCES io opcode=$WRITE_ZEROES "${RANGE[@]}"
}

partitions_contain_the_unprivileged() {
	sfdisk --quiet "$DEV" <<<size=1MiB
	defer sfdisk --quiet --delete "$DEV"
	{
		answers "$SUCCESS" io opcode=$READ "${RANGE[@]}" length=8192
		drop_privilege
		answers EACCES io opcode=$READ "${RANGE[@]}" length=8192
		answers EACCES submit opcode=$READ "${RANGE[@]}" length=8192
		answers EACCES admin opcode=$IDENTIFY cdw10=1 length=4096
	} 3<>"${DEV}p1"
}

is_charged_to_class() {
	local before
	need_our_driver
	exec 3<"$DEV"
	before=$(class_stat low others)
	AS=(ionice -c3)
	answers "$SUCCESS" io opcode=$READ "${RANGE[@]}" length=8192
	expect "commands of the low class" "$(class_stat low others)" = $((before + 1))

	with_qos low/max_bps 65536
	before=${EPOCHREALTIME/./}
	for _ in 1 2 3; do
		answers "$SUCCESS" io opcode=$READ nsid=1 cdw12=127 length=65536
	done
	expect "milliseconds for 3 s worth of the cap" $(((${EPOCHREALTIME/./} - before) / 1000)) -ge 1500
}

head -c 8192 /dev/urandom >"$SCRATCH/in"
for bits in 64 32; do
	check "admin commands on the controller, $bits-bit" admin_commands $bits "$NODE"
	check "admin commands on the disk, $bits-bit" admin_commands $bits "$DEV"
	check "admin commands through io_uring, $bits-bit" admin_commands_through_io_uring $bits
	check "I/O commands in every form, $bits-bit" io_commands $bits
	check "reset and rescan, $bits-bit" reset_and_rescan $bits
done
check "the upper half of a 32-bit program's address is ignored" upper_half_is_ignored
check "a buffer may be longer than its command" longer_buffer_is_cut
check "bad requests never reach the drive" bad_requests_are_refused
check "without CAP_SYS_ADMIN, the only admin command is Identify" unprivileged_admin_commands
check "without it, I/O commands follow the file's mode" unprivileged_io_commands
check "without it, a partition allows nothing" partitions_contain_the_unprivileged
check "I/O commands are charged to the caller's class" is_charged_to_class
check "an error status goes to the caller, without a retry" status_reaches_the_caller
check "an I/O command on the controller waits out a PCI reset" io_command_waits_out_a_pci_reset
check "and a PCI reset waits out a command's page faults" pci_reset_waits_out_a_page_fault
