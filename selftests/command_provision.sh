#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# From a measurement of the drive to promises that are kept under a flood.
#
# machines: isolation
# alone: yes
# long: isolation
# shellcheck source=selftests/command_lib.sh
. "$(dirname "$0")/command_lib.sh"

use_drive 1
PROFILE=$SCRATCH/profile

# The drive has 8 dies. A busy host makes it seem to have a few more or fewer.
calibrates() {
	local before after
	slow_drive_if_slow 16
	read -ra before <"/sys/block/$DISK/stat"
	nvme-qos calibrate "$DISK" --sizes 4k --time $((400 * SLOWNESS))ms --output "$PROFILE"
	read -ra after <"/sys/block/$DISK/stat"
	expect "writes" "${after[4]}" = "${before[4]}"
	jq -e '.curves[0].points | (map(.iops) | max) / .[0].iops | . > 5 and . < 16' "$PROFILE"
}

# Under the default weights, the low class would get less than a third of the drive.
keeps_promises() {
	local least most tenants
	need_our_driver
	slow_drive_if_slow 16
	defer rm -rf /var/lib/nvme-qos
	least=$(jq '[.curves[0].points[].iops] | max * 0.45 | floor' "$PROFILE")
	most=$(jq '10e6 / .curves[0].points[0].iops | floor' "$PROFILE")
	tenants=("high:latency=${most}us" "low:min=${least}iops")
	expect_error "does not fit under the settings in force" \
		nvme-qos admit "$DISK" --profile "$PROFILE" "${tenants[@]}"
	note "promised: ${tenants[*]}"
	nvme-qos solve "$DISK" --profile "$PROFILE" --apply "${tenants[@]}"

	start_tenants "$DISK" 'high,0,iodepth=1 medium,0,iodepth=512 low,0,iodepth=128' 1
	sample
	expect_within "low's IOPS in percent of the promise" "100000 * low.reads / ms / $least" 100 1000
	tail_is_within "$most"
	stop_tenants
}

# tail_is_within MICROSECONDS: the 99th percentile of the high class.
tail_is_within() {
	local tail
	tail=$(nvme-qos top "$DISK" --json --interval "${SAMPLE_SECONDS}s" | jq '.[0].classes[1].p99_us | ceil')
	note "high's 99th percentile: $tail us"
	expect "high's 99th percentile in microseconds" "$tail" -le "$1"
}

check "calibrate finds the drive's parallelism, and writes nothing" calibrates
check "promises that solve accepts are kept under a flood" keeps_promises
