#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# nvme-cli and smartctl accept ssd-emu, and its image, trace and namespaces behave.
#
# machines: emu-presets
# long: emu-presets
# driver: nvme
# shellcheck source=selftests/emu_lib.sh
. "$(dirname "$0")/emu_lib.sh"

# nvme_field COMMAND JQ_FILTER
nvme_field() {
	nvme "$1" --output-format=json "$DEV" | jq -r "$2"
}

identifies_itself() {
	expect model "$(nvme_field id-ctrl .mn | xargs)" = "ssd-emu consumer"
	expect blocks "$(nvme_field id-ns .nsze)" = $((2048 * 2048))
	expect temperature "$(nvme_field smart-log .temperature)" = $((273 + 42))
	expect "host memory" "$(counter .host_memory_bytes)" = $((16 * MIB))
	expect APST "$(counter .apst)" = true
}

satisfies_smartctl() {
	[[ $(smartctl --all "$DEV") == *"test result: PASSED"* ]]
	inject failing
	expect_error "reliability has been degraded" smartctl --health "$DEV"
}

logs_a_bad_block() {
	inject media-error lba=4 access=read
	expect_error "error reading" read_block
	expect "logged block" "$(nvme_field error-log '.errors[0].lba')" = 4
	expect "media errors" "$(nvme_field smart-log .media_errors)" -ge 1
}

writes_the_image_and_the_trace() {
	write_random "$SCRATCH/data" 1 7
	tell stats
	cmp --bytes=1M --ignore-initial=0:7M "$SCRATCH/data" "$VM_RUN/consumer.img"
	grep -q '"op":"write",.*"lba":14336,' "$VM_RUN/consumer.trace"
}

has_sectors() {
	[ "$(<"/sys/block/$1/size")" = "$2" ]
}

announces_namespaces() {
	tell namespace add id=2 size=8M
	expect_disks 2
	tell namespace resize id=2 size=16M
	wait_for 30 has_sectors "${DISK%1}2" 32768
	tell namespace remove id=2
	expect_disks 1
}

formats() {
	use_drive 2
	defer nvme format --force --lbaf=0 "$DEV"
	nvme format --force --lbaf=1 "$DEV"
	expect "block size" "$(blockdev --getss "$DEV")" = 4096
}

reports_a_violation() {
	expect_error "LBA Out of Range" nvme read --start-block=$((1 << 40)) --data-size=512 "$DEV"
	expect violations "$(emu 0 clear-violations | jq .violations)" = 1
}

sees_a_clean_shutdown() {
	drive_address 0 >/sys/bus/pci/drivers/nvme/unbind
	expect "last shutdown" "$(counter .last_shutdown)" = clean
}

check "identify and SMART data reach nvme-cli" identifies_itself
check "smartctl tells a healthy drive from a failing one" satisfies_smartctl
check "a bad block enters the error log" logs_a_bad_block
check "a write reaches the image and the trace" writes_the_image_and_the_trace
check "the driver hears of namespaces that come, grow and go" announces_namespaces
check "Format NVM changes the block size" formats
check "a read beyond the end is a violation" reports_a_violation
check "unbinding shuts the drive down" sees_a_clean_shutdown
