#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Namespaces come, change and go, while the load on another sees nothing.
#
# machines: faults
# long: faults
# driver: nvme_qos io_timeout=2 admin_timeout=2
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

# beside_load FUNCTION: with a second namespace, whose disk is $SECOND.
beside_load() {
	begin
	SECOND=${DISK%1}5
	start_load
	tell_drive namespace add id=5 size=16MiB
	defer emu 0 namespace remove id=5
	await_value "/sys/block/$SECOND/size" $((16 * 2048))
	DEV=/dev/$SECOND write_random "$SCRATCH/data" 1
	"$1"
	stop_load
	expect_count resets = 0
}

is_served() {
	DEV=/dev/$SECOND expect_data "$SCRATCH/data"
}

is_resized() {
	local size
	for size in 32 8; do
		tell_drive namespace resize id=5 size=${size}MiB
		await_value "/sys/block/$SECOND/size" $((size * 2048))
		DEV=/dev/$SECOND write_at $((size - 1))
	done
	is_served
}

is_removed() {
	local reader
	while DEV=/dev/$SECOND read_block; do :; done &
	reader=$!
	tell_drive namespace remove id=5
	DISK=$SECOND await_no_disk
	wait "$reader"
}

is_reformatted() {
	nvme format "/dev/$SECOND" --block-size=4096 --force
	expect "block size" "$(<"/sys/block/$SECOND/queue/logical_block_size")" = 4096
	expect "sectors" "$(<"/sys/block/$SECOND/size")" = $((16 * 2048))
	DEV=/dev/$SECOND write_random "$SCRATCH/data" 1 15
	DEV=/dev/$SECOND expect_data "$SCRATCH/data" 15
}

# The formats of ssd-emu are 512 and 4096 bytes, then the same with metadata.
loses_its_disk_to_metadata() {
	nvme format "/dev/${DISK%n1}" --namespace-id=5 --lbaf=2 --force
	test ! -e "/sys/block/$SECOND"
	await_log "skipping namespace 5: its format has metadata"
	expect "skipped namespaces" "$(<"$CONTROLLER/skipped_namespaces")" = "5 its format has metadata"
	nvme format "/dev/${DISK%n1}" --namespace-id=5 --lbaf=0 --force
	expect "skipped namespaces" "$(<"$CONTROLLER/skipped_namespaces")" = ""
	DEV=/dev/$SECOND read_block
}

# The scan that the event starts fails, and no other event follows.
is_found_despite_an_error() {
	# More than the tries of one command.
	inject error on=identify count=15
	tell_drive namespace resize id=5 size=32MiB
	await_value "/sys/block/$SECOND/size" $((32 * 2048))
}

check "a new namespace gets a disk" beside_load is_served
check "a namespace grows and shrinks" beside_load is_resized
check "a namespace is removed while it is read" beside_load is_removed
check "a namespace is reformatted" beside_load is_reformatted
check "a format with metadata takes the disk away, and another brings it back" beside_load loses_its_disk_to_metadata
check "a scan that fails is repeated" beside_load is_found_despite_an_error
