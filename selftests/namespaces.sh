#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Every active namespace is a disk of its own.
#
# machines: qemu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

mapfile -t disks < <(drive_disks 2)

have_their_own_geometry() {
	local disk found
	found=$(for disk in "${disks[@]}"; do
		echo "$(($(<"/sys/block/$disk/size") / 2048))M/$(<"/sys/block/$disk/queue/logical_block_size")"
	done | sort | xargs)
	expect "size/block size" "$found" = "32M/512 48M/4096 64M/512"
}

have_no_metadata() {
	expect "bytes of metadata, and command set" "$(cat "/sys/block/${disks[0]}"/{metadata_bytes,csi} | xargs)" = "0 0"
}

keep_their_own_data() {
	local disk
	for disk in "${disks[@]}"; do
		DEV=/dev/$disk write_random "$SCRATCH/$disk" 1 31
	done
	for disk in "${disks[@]}"; do
		DEV=/dev/$disk expect_data "$SCRATCH/$disk" 31
	done
}

work_at_once() {
	local disk jobs=()
	for disk in "${disks[@]}"; do
		jobs+=(--name="$disk" --filename="/dev/$disk" --prioclass=$((${#jobs[@]} / 3 + 1)))
	done
	DEV='' fio_verify --bsrange=4k-64k --size=4M --iodepth=16 "${jobs[@]}"
}

find_partitions_at_probe() {
	sfdisk --quiet "/dev/${disks[0]}" <<<"size=8MiB"
	sfdisk --quiet "/dev/${disks[1]}" <<<"size=8MiB"
	unload_drivers
	load_driver "$TESTED_DRIVER"
	wait_for 10 has_two_partitions
}

has_two_partitions() {
	[ "$(drive_disks 2 | grep -c -f <(sed -n 's/.* \(nvme.*\)p1$/\1/p' /proc/partitions))" = 2 ]
}

check "three namespaces with their own size and block size" have_their_own_geometry
check "they say that they have no metadata" have_no_metadata
check "each keeps its own data" keep_their_own_data
check "all are used at once" work_at_once
check "their partitions are found at probe" find_partitions_at_probe
