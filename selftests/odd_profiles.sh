#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each of ssd-emu's unusual drives is served, or skipped with a message.
#
# machines: emu-presets
# long: emu-presets
# driver: nvme_qos
# timeout: 600
# shellcheck source=selftests/fault_lib.sh
. "$(dirname "$0")/fault_lib.sh"

# In the order of the machine's drives.
CONSUMER=0 ZONED=1 INSTANT=2 SPARSE=11 BOGUS=12 METADATA=13
EMULATOR_ID=1b36:7e5d

# serves DRIVE 'NAMESPACE...': three classes and a large request on each, with a reset on the way.
serves() {
	local disk disks ids=() jobs=()
	begin "$1"
	disks=$(drive_disks "$1")
	for disk in $disks; do
		ids+=("${disk##*n}")
		jobs+=(--name=high --filename="/dev/$disk" --prioclass=1
			--name=medium --filename="/dev/$disk" --offset=1M
			--name=low --filename="/dev/$disk" --offset=2M --prioclass=3
			--name=large --filename="/dev/$disk" --offset=4M --size=2M --bsrange=2M-2M --iodepth=1)
	done
	expect namespaces "${ids[*]}" = "$2"
	inject fatal on=write after=30
	DEV='' fio_verify --thread --size=512k --iodepth=24 --bsrange=4k-32k "${jobs[@]}"
	expect_count resets = 1 aborts = 0
}

# skips DRIVE MESSAGE
skips() {
	need_our_driver
	DRIVE=$1
	mark
	echo 1 >"$(controller_directory)/rescan_controller"
	await_log "skipping namespace 1: $2"
	[[ $(drive_disks "$1") != *n1 ]] || fail "namespace 1 has a disk"
}

bogus_names_are_hidden() {
	local disk
	need_our_driver
	expect "different wwids" "$(for disk in $(drive_disks $BOGUS); do
		cat "/sys/block/$disk/wwid"
	done | sort -u | wc -l)" = 2
}

is_asleep() {
	[ "$(drive_stat power_state)" != 0 ]
}

sleeps_and_wakes() {
	begin $CONSUMER
	write_random "$SCRATCH/data" 1
	wait_for 30 is_asleep || fail "the idle drive stays in power state 0"
	expect_data "$SCRATCH/data"
}

uses_shadow_doorbells() {
	begin $INSTANT
	expect "shadow doorbells" "$(drive_stat shadow_doorbells)" = true
	verify_classes 1 --bs=16k
	expect_count writes = 192 resets = 0
}

# reload [PARAMETER]...
reload() {
	need_our_driver
	unload_drivers
	load_driver nvme_qos "$@"
}

parameters_limit_memory_and_sleep() {
	use_drive $CONSUMER
	expect "host memory" "$(drive_stat host_memory_bytes)" -gt 0
	reload max_host_mem_size_mb=0 default_ps_max_latency_us=0
	read_drive_stats
	expect "host memory and power states" "${DRIVE_STATS[host_memory_bytes]} ${DRIVE_STATS[apst]}" = "0 false"
}

quirks_are_added_by_parameter() {
	reload quirks=$EMULATOR_ID:no_apst,disable_write_zeroes,single_vector,qdepth_one,bogus_nid,identify_cns,dmapool_align_512,dma_address_bits_48
	use_drive $CONSUMER
	expect "power states" "$(drive_stat apst)" = false
	expect "write zeroes" "$(<"/sys/block/$DISK/queue/write_zeroes_max_bytes")" = 0
	expect vectors "$(compgen -G "$(pci_device)/msi_irqs/*" | wc -l)" = 1
	[[ $(<"/sys/block/$DISK/wwid") == nvme.1b36-* ]] || fail "the drive's own names are used"
	[[ $(emu $CONSUMER stats) == *'"entries":2,'* ]] || fail "no queue has a depth of one"
	verify_classes 1 --bsrange=4k-64k
}

bad_quirks_are_refused() {
	need_our_driver
	unload_drivers
	expect_error "Invalid parameters" load_driver nvme_qos quirks=$EMULATOR_ID:no_such_quirk
	load_driver nvme_qos quirks=$EMULATOR_ID:unsupported
	expect "device nodes" "$(compgen -G '/dev/nvmeq*')" = ""
}

check "a host memory buffer and power states" serves $CONSUMER 1
check "an idle drive sleeps, and wakes for I/O" sleeps_and_wakes
check "shadow doorbells" uses_shadow_doorbells
check "one queue" serves 3 1
check "one vector" serves 4 1
check "only the interrupt pin" serves 5 1
check "queues of 16 entries" serves 6 1
check "one doorbell to a page" serves 7 1
check "transfers of 8 KiB" serves 8 1
check "no limit on transfers" serves 9 1
check "NVMe 1.0, with no namespace list" serves 10 "1 3"
check "sparse namespace ids" serves $SPARSE "1000 2 7"
check "bogus identifiers" serves $BOGUS "1 2"
check "are not shown twice" bogus_names_are_hidden
check "a format with metadata is skipped" skips $METADATA "its format has metadata"
check "and its neighbour served" serves $METADATA 2
check "a zoned namespace is skipped" skips $ZONED "it is zoned"
check "parameters limit host memory and sleep" parameters_limit_memory_and_sleep
check "the quirks parameter adds a device" quirks_are_added_by_parameter
check "it refuses an unknown quirk, and can leave a drive alone" bad_quirks_are_refused
