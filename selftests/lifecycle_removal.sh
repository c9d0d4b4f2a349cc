#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Unbinding and removal at the worst moments hang nothing and lose nothing.
#
# machines: faults
# long: faults
# driver: nvme_qos io_timeout=2 admin_timeout=2
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

remove_device() {
	echo 1 >"$(pci_device)/remove"
}

pull_out() {
	inject remove
	remove_device
}

# saves_cache COMMAND...
saves_cache() {
	begin
	start_load
	write_random "$SCRATCH/data" 1 20
	"$@"
	expect_load_to_fail
	expect_count shutdowns = 1
	expect "how the controller stopped" "${DRIVE_STATS[last_shutdown]}" = clean
	inject power-loss
	repair 0
	expect_data "$SCRATCH/data" 20
}

# The fault goes unnoticed, as the drive is idle.
unbind_revives_to_save_cache() {
	begin
	write_random "$SCRATCH/data" 1 20
	inject "$1"
	unbind
	inject power-loss
	bind
	expect_data "$SCRATCH/data" 20
}

# with_file_system COMMAND...: what was synced is there afterwards.
with_file_system() {
	begin
	mount_file_system
	head -c 1M /dev/urandom >"$SCRATCH/data"
	dd if="$SCRATCH/data" of="$MOUNT/synced" bs=1M conv=fsync status=none
	while dd if=/dev/zero of="$MOUNT/busy" bs=64k count=16 conv=fsync status=none; do :; done &
	await_requests 10
	"$@"
	wait "$!"
	umount "$MOUNT"
	repair 0
	mount "$DEV" "$MOUNT"
	cmp "$SCRATCH/data" "$MOUNT/synced"
	umount "$MOUNT"
	e2fsck -fn "$DEV"
}

open_files_outlive_the_drive() {
	local disk controller
	begin
	exec {disk}<"$DEV" {controller}<"/dev/${DISK%n1}"
	unbind
	bind
	mark
	expect "a read" "$(head -c 512 <&"$disk" | wc -c)" = 0
	expect_error "ENODEV" passthrough-64 admin opcode=6 cdw10=1 length=4096 3<&"$disk"
	expect_error "ENODEV" passthrough-64 reset 3<&"$controller"
	expect_count reads = 0 resets = 0
	expect_error "in use" rmmod nvme_qos
	exec {disk}<&- {controller}<&-
}

# during_reset COMMAND...
during_reset() {
	begin
	start_load
	inject slow-ready delay=1s starts=1
	inject fatal
	await_value "$CONTROLLER/state" resetting
	"$@"
	expect_load_to_fail
	await_no_disk
}

unbind_from_hung_drive() {
	begin
	start_load
	inject hang until=clear
	unbind
	expect_load_to_fail
}

hot_plug() {
	begin 3
	write_random "$SCRATCH/data" 1 20
	start_load
	unplug_drive 3
	expect_load_to_fail
	plug_drive 3
	wait_for 30 bind
	expect_data "$SCRATCH/data" 20
}

check "unbind under load makes the cache safe" saves_cache unbind
check "so does removing the PCI device" saves_cache remove_device
check "so does unbind from a controller that has failed" unbind_revives_to_save_cache fatal
check "or that hangs" unbind_revives_to_save_cache hang
check "unbind with a mounted file system" with_file_system unbind
check "pulling the drive out with a mounted file system" with_file_system pull_out
check "open files outlive the drive" open_files_outlive_the_drive
check "unbind during a reset" during_reset unbind
check "pulling the drive out during a reset" during_reset pull_out
check "unbind from a drive that hangs for good" unbind_from_hung_drive
check "hot unplug under load, and hot plug" hot_plug
