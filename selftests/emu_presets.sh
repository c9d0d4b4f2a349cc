#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The in-tree driver keeps data on each of ssd-emu's unusual drives.
#
# machines: emu-presets
# long: emu-presets
# driver: nvme
# shellcheck source=selftests/emu_lib.sh
. "$(dirname "$0")/emu_lib.sh"

# works DRIVE DISKS: on every disk, one large write beside many small ones from the other CPU.
works() {
	local disk other
	use_drive "$1"
	expect_disks "$2"
	for disk in $(drive_disks "$1"); do
		DEV=/dev/$disk
		taskset 1 dd if="$SCRATCH/data" of="$DEV" bs=3M count=1 oflag=direct status=none &
		other=$!
		taskset 2 dd if="$SCRATCH/data" of="$DEV" bs=16k skip=192 seek=192 oflag=direct status=none
		wait "$other"
		expect_data "$SCRATCH/data"
	done
}

# The driver would get over a missing interrupt, half a minute later.
nothing_timed_out() {
	[[ $(dmesg) != *"selftest emu_presets"*nvme*timeout* ]]
}

uses_shadow_doorbells() {
	works 2 1
	expect "shadow doorbells" "$(counter .shadow_doorbells)" = true
}

serves_zones() {
	grep -qw blkdev_report_zones /proc/kallsyms || skip "the kernel has no zoned block devices"
	use_drive 1
	expect "zones" "$(<"/sys/block/$DISK/queue/nr_zones")" = 128
	defer blkzone reset "$DEV"
	write_random "$SCRATCH/zone" 1 16
	expect_data "$SCRATCH/zone" 16
	[[ $(blkzone report --offset 32768 --count 1 "$DEV") == *"wptr 0x000800"* ]]
	expect_error "Input/output error" dd if=/dev/zero of="$DEV" bs=4k count=1 seek=9 oflag=direct
	blkzone reset --offset 32768 --count 1 "$DEV"
	head -c 1M /dev/zero >"$SCRATCH/zone"
	expect_data "$SCRATCH/zone" 16
}

serves_metadata() {
	use_drive 2
	[ -d "/sys/block/$DISK/integrity" ] || skip "the kernel has no block integrity"
	works 13 2
}

head -c 4M /dev/urandom >"$SCRATCH/data"
check "a consumer drive" works 0 1
check "zones" serves_zones
check "shadow doorbells and SGLs" uses_shadow_doorbells
check "one queue" works 3 1
check "one vector" works 4 1
check "the interrupt pin" works 5 1
check "queues of 16 entries" works 6 1
check "a wide doorbell stride" works 7 1
check "transfers of at most 8 KiB" works 8 1
check "transfers without a limit" works 9 1
check "NVMe 1.0" works 10 2
check "sparse namespace ids" works 11 3
check "of two namespaces with the same identifiers, one is taken" works 12 1
check "metadata" serves_metadata
check "no command timed out on any of them" nothing_timed_out
