#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The module loads, binds, unbinds and unloads, and leaves nothing behind.
#
# machines: qemu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

ADDRESS=$(drive_address 0)
PCI_DEVICE=/sys/bus/pci/devices/$ADDRESS

expect_nothing_left() {
	expect "device nodes" "$(compgen -G '/dev/nvmeq*')" = ""
	expect "interrupts" "$(grep -c nvme /proc/interrupts)" = 0
	expect "register mappings" "$(grep -c nvme /proc/iomem)" = 0
	expect "enable count" "$(<"$PCI_DEVICE/enable")" = 0
}

reloads_twenty_times() {
	local round
	need_our_driver
	write_random "$SCRATCH/data" 1
	for round in {1..20}; do
		echo "round $round"
		rmmod nvme_qos
		load_driver nvme_qos
		use_drive 0
		read_block
	done
	expect_data "$SCRATCH/data"
	rmmod nvme_qos
	defer load_driver nvme_qos
	expect_nothing_left
}

rebinds() {
	local driver
	use_drive 0
	write_random "$SCRATCH/data" 1
	driver=$(realpath "$PCI_DEVICE/driver")
	echo "$ADDRESS" >"$driver/unbind"
	test ! -e "$DEV"
	DEV=/dev/$(drive_disks 1) read_block
	echo "$ADDRESS" >"$driver/bind"
	wait_for 30 drive_disks 0
	use_drive 0
	expect_data "$SCRATCH/data"
}

stays_while_open() {
	need_our_driver
	use_drive 0
	expect_error "in use" rmmod nvme_qos <"$DEV"
	read_block
}

takes_only_free_drives() {
	need_our_driver
	unload_drivers
	load_driver nvme
	echo "$ADDRESS" >"$PCI_DEVICE/driver/unbind"
	load_driver nvme_qos
	[[ $(drive_disks 0) == nvmeq[0-9]n1 ]] || fail "the free drive is '$(drive_disks 0)'"
	[[ $(drive_disks 1) == nvme[0-9]n1 ]] || fail "the bound drive is '$(drive_disks 1)'"
	DEV=/dev/$(drive_disks 0) read_block
	DEV=/dev/$(drive_disks 1) read_block
}

stands_alone() {
	need_our_driver
	expect "aliases" "$(modinfo --field alias "$VM_KO")" = ""
	expect "dependencies" "$(modinfo --field depends "$VM_KO")" = ""
}

check "no device alias and no dependency" stands_alone
check "load and unload 20 times" reloads_twenty_times
check "unbind and bind one drive" rebinds
check "an open disk keeps the module loaded" stays_while_open
check "a drive that has a driver is left to it" takes_only_free_drives
