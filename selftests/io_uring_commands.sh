#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# NVMe commands through io_uring move the right data.
#
# machines: hosts
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

COMMANDS=(--ioengine=io_uring_cmd --cmd_type=nvme --direct=0)

use_commands() {
	need_our_driver
	use_drive "$1"
	DEV=/dev/ngq${DISK#nvmeq}
}

keeps_data() {
	use_commands 0
	fio_verify "${COMMANDS[@]}" --size=2M --bsrange=512-64k --iodepth=16 \
		--name=plain \
		--name=registered --offset=2M --fixedbufs \
		--name=vectored --offset=4M --nonvectored=0 \
		--name=polled --offset=6M --hipri --fixedbufs
}

reports_a_status() {
	use_commands 1
	emu 1 fault media-error lba=0 blocks=8
	defer emu 1 clear
	if run_fio "${COMMANDS[@]}" --name=read --size=4k; then
		fail "a bad block was read"
	fi
}

has_sent() {
	[ "$(class_stat medium others)" -ge "$1" ]
}

ends_with_the_disk() {
	local load
	use_commands 1
	run_fio "${COMMANDS[@]}" --name=load --rw=randread --iodepth=16 --hipri --time_based --runtime=60 &
	load=$!
	wait_for 20 has_sent $(($(class_stat medium others) + 500))
	drive_address 1 >"$PCI_DRIVER/unbind"
	if wait "$load"; then
		fail "fio saw no error"
	fi
	test ! -e "$DEV"
}

check "plain, registered, vectored and polled commands keep data" keeps_data
check "a failed command reaches the program" reports_a_status
check "an unbind under load ends them" ends_with_the_disk
