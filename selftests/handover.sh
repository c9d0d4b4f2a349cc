#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A controller passes from one module to the next without a reset, unless there is doubt.
#
# machines: hosts
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# hand_over COMMAND...: runs it while the drive is between two bindings.
hand_over() {
	echo 1 >"$CONTROLLER/handover"
	unbind
	"$@"
	bind
}

# A feature that the driver leaves alone lasts until the next reset.
mark_controller() {
	nvme set-feature "/dev/${DISK%n*}" -f 4 -V 0x150 >/dev/null
}

is_marked() {
	[[ $(nvme get-feature "/dev/${DISK%n*}" -f 4) == *00000150* ]]
}

expect_nothing_kept() {
	expect "records of kept pages" "$(compgen -G '/sys/devices/platform/nvme_qos_keepsake.*')" = ''
}

# The rounds take the admin rings round more than once.
skips_the_reset() {
	local round
	need_our_driver
	use_drive "$1"
	mark_controller
	write_random "$SCRATCH/data" 1
	for round in 1 2 3; do
		hand_over true
		expect "started_by in round $round" "$(<"$CONTROLLER/started_by")" = handover
	done
	echo 1 >"$CONTROLLER/handover"
	rmmod nvme_qos
	load_driver nvme_qos
	use_drive "$1"
	is_marked || fail "the controller was reset"
	expect_data "$SCRATCH/data"
	expect_nothing_kept
	echo 1 >"$CONTROLLER/reset_controller"
	expect_data "$SCRATCH/data"
}

reset_function() {
	echo 1 >"/sys/bus/pci/devices/$(drive_address "$DRIVE")/reset"
}

lend_to_in_tree_driver() {
	load_driver nvme
	rmmod nvme
}

resets_in_doubt() {
	need_our_driver
	use_drive 0
	write_random "$SCRATCH/data" 1
	hand_over "$@"
	expect started_by "$(<"$CONTROLLER/started_by")" = reset
	expect_data "$SCRATCH/data"
	expect_nothing_kept
}

makes_the_cache_safe() {
	need_our_driver
	use_drive 1
	write_random "$SCRATCH/data" 1
	hand_over emu 1 fault power-loss
	expect started_by "$(<"$CONTROLLER/started_by")" = reset
	expect_data "$SCRATCH/data"
}

# The page cache of a disk that is still open is written back only as the disk goes.
saves_the_last_writes() {
	need_our_driver
	use_drive 1
	head -c 1M /dev/urandom >"$SCRATCH/data"
	{
		cat "$SCRATCH/data" >&3
		hand_over emu 1 fault power-loss
	} 3>"$DEV"
	expect_data "$SCRATCH/data"
}

check "QEMU's drive is handed over" skips_the_reset 0
check "so is one with a cache and host memory" skips_the_reset 1
check "a function reset in between is noticed" resets_in_doubt reset_function
check "so is another driver" resets_in_doubt lend_to_in_tree_driver
check "power lost in between loses no write" makes_the_cache_safe
check "nor one that comes as the disk goes" saves_the_last_writes
