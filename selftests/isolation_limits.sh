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

check "a tenant that stops polling stalls nobody" stopped_poller_stalls_nobody
check "a drive without arbitration refuses enforcement=hardware" drive_without_arbitration_refuses
check "an impossible target shows, and starves nobody" impossible_target_shows
check "data survives being issued in slices" slices_keep_data
