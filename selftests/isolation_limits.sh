#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# No tenant is stalled and no data is harmed by a latency target, a cap or another tenant.
#
# machines: isolation
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"

use_drive 1

# The window is so narrow that one read which nobody reaps would fill it.
stopped_poller_stalls_nobody() {
	local poller
	with_qos window_kb 4
	compete 'high,4,iodepth=8 low,1,iodepth=32,hipri'
	read -ra poller <"/proc/${tenant_pids[1]}/task/${tenant_pids[1]}/children" || true
	defer kill -CONT "${poller[@]}"
	kill -STOP "${poller[@]}"
	await_requests 400
	expect "low's requests still held" "$(class_stat low held)" = 0
}

drive_without_arbitration_refuses() {
	use_drive 0
	need_our_driver
	expect_error "Operation not supported" set_qos enforcement hardware
	expect enforcement "$(get_qos enforcement)" = software
}

target_is_unmet() {
	[ "$(cut -d' ' -f13 "$QOS/high/stat")" = 1 ]
}

impossible_target_shows() {
	with_qos high/latency_target_us 1000
	compete 'high,0,iodepth=1 low,0,iodepth=16'
	wait_for 20 target_is_unmet
	watch await_requests 400
	expect_within "low's reads for ten of high's" '10 * low.reads / (high.reads + 1)' 5 1000
}

slices_keep_data() {
	use_drive 0
	with_qos high/latency_target_us 1
	compete 'high,0,iodepth=1'
	watch fio_verify --name=sliced --prioclass=3 --offset=256M --size=6M --bsrange=512-256k --iodepth=4
	expect "commands for ten requests" "$(figure '10 * low.measured / (low.reads + low.writes)')" -ge 15
}

# writes_are_cut_to DRIVE BLOCKS
writes_are_cut_to() {
	local writes
	use_drive "$1"
	with_qos window_kb 4
	compete 'high,0,iodepth=1'
	writes=$(traced pci_nvme_write dd if=/dev/zero of="$DEV" bs=128k seek=2048 count=8 oflag=direct status=none)
	expect "blocks in a command" "$(grep -oP ' nlb \K\d+' <<<"$writes" | sort -u | xargs)" = "$2"
}

check "a tenant that stops polling stalls nobody" stopped_poller_stalls_nobody
check "a drive without arbitration refuses enforcement=hardware" drive_without_arbitration_refuses
check "an impossible target shows, and starves nobody" impossible_target_shows
check "data survives being issued in slices" slices_keep_data
check "no write is cut below 16 KiB" writes_are_cut_to 0 32
check "nor below what the drive writes atomically" writes_are_cut_to 3 128
