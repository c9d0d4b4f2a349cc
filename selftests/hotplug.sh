#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A drive leaves and returns through PCI hot plug, with its data. Once loaded, the module takes
# only the drives that are named to it.
#
# machines: one-cpu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

ADDRESS=$(drive_address 0)
FUNCTION=/sys/bus/pci/devices/$ADDRESS

driver_now() {
	[ ! -e "$FUNCTION/driver" ] || basename "$(readlink "$FUNCTION/driver")"
}

# The kernel has offered a new function to the drivers by the time that it lets go of the bus.
replug() {
	unplug_drive 0
	plug_drive 0
	echo 1 >/sys/bus/pci/rescan
}

release() {
	[ ! -e "$FUNCTION/driver" ] || echo "$ADDRESS" >"$FUNCTION/driver/unbind"
}

returns_with_its_data() {
	need_our_driver
	write_random "$SCRATCH/data" 1
	replug
	test ! -e "$DEV"
	expect "its driver" "$(driver_now)" = ""
	bind
	expect "the override" "$(<"$FUNCTION/driver_override")" = "(null)"
	expect_data "$SCRATCH/data"
}

is_left_to_the_in_tree_driver() {
	need_our_driver
	load_driver nvme
	replug
	wait_for 30 drive_disks 0
	expect "its driver" "$(driver_now)" = nvme
	expect_error "busy" tee "$PCI_DRIVER/bind" <<<"$ADDRESS"
	release
	echo "$ADDRESS" >/sys/bus/pci/drivers_probe
	expect "its driver after a probe" "$(driver_now)" = nvme
}

an_override_counts() {
	need_our_driver
	release
	echo vfio-pci >"$FUNCTION/driver_override"
	expect_error "No such device" tee "$PCI_DRIVER/bind" <<<"$ADDRESS"
	echo nvme_qos >"$FUNCTION/driver_override"
	echo "$ADDRESS" >/sys/bus/pci/drivers_probe
	expect "its driver" "$(driver_now)" = nvme_qos
	echo >"$FUNCTION/driver_override"
}

a_new_id_counts() {
	need_our_driver
	release
	cat "$FUNCTION"/{vendor,device} | xargs >"$PCI_DRIVER/new_id"
	expect "its driver" "$(driver_now)" = nvme_qos
}

only_drives_are_bound() {
	need_our_driver
	expect_error "No such device" tee "$PCI_DRIVER/bind" <<<0000:00:00.0
	expect_error "No such device" tee "$PCI_DRIVER/bind" <<<nonsense
}

check "a drive that is plugged in waits to be named, and has its data" returns_with_its_data
check "the in-tree driver gets it, though it was loaded later" is_left_to_the_in_tree_driver
check "driver_override names a drive" an_override_counts
check "so does new_id" a_new_id_counts
check "bind refuses what is no NVMe drive" only_drives_are_bound
