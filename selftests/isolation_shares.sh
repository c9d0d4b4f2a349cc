#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Neither depth, polling nor writing wins a tenant more than its share.
#
# machines: isolation
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"

use_drive 1

# On one CPU, all draw on the same tags. They also switch at every request, which is dear under TCG.
flood_leaves_tags() {
	slow_drive 3
	compete 'low,1,numjobs=3,iodepth=512,cpus_allowed=0 high,4,cpus_allowed=0'
	low_gets 190 210
}

# These cannot be parked.
passthrough_leaves_tags() {
	slow_drive 2
	compete 'high,4,cpus_allowed=0 low,1,iodepth=1200,cpus_allowed=0,ioengine=io_uring_cmd'
	AFTER_A_MISS=halve_the_pace settles_at "low's commands in a thousand" \
		'1000 * low.others / (low.others + high.reads + 1)' 190 210
}

# Verify moves no data, but the drive reads it all.
verifying_is_charged() {
	use_drive 0
	throttle 0 0 8192000
	defer throttle 0 0
	compete 'high,4 low,1,bs=128k,iodepth=16,ioengine=io_uring_cmd,rw=randwrite,write_mode=verify'
	settles_at "low's bytes in a thousand" '32000 * low.others / (32 * low.others + high.reads + 1)' 20 400
}

polling_wins_nothing() {
	compete 'high,4,cpus_allowed=0 low,1,hipri,cpus_allowed=1'
	low_gets 190 210
}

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

knows_write_cost() {
	[ "$(get_qos write_cost_now)" -gt 100 ]
}

# Writes stand still while the scheduler measures, and then catch up.
learn_write_cost() {
	set_qos policy time
	wait_for 30 knows_write_cost || fail "a write still costs what a read does"
	pause 1
}

# A stall during the scheduler's one measurement would spoil every attempt.
learn_write_cost_anew() {
	set_qos policy drr
	halve_the_pace
	learn_write_cost
}

# A write takes four times as long as a read.
time_is_shared() {
	slow_drive_if_slow 8
	with_qos policy drr
	compete 'high,2 medium,1,rw=randwrite'
	learn_write_cost
	AFTER_A_MISS=learn_write_cost_anew settles_at "the writer's time in a thousand" \
		'4000 * medium.writes / (4 * medium.writes + high.reads + 1)' 300 366
}

urgent_is_bounded() {
	with_qos urgent_levels 8
	with_qos window_kb 64
	compete 'high,15 low,1'
	AFTER_A_MISS=halve_the_pace settles_at "low's reads in a thousand" \
		'1000 * low.reads / (low.reads + urgent.reads + 1)' 56 69
}

# drive_enforces_weights POLICY UNIT FIELD: the low class's reads are twice as large.
drive_enforces_weights() {
	use_drive 2
	with_qos policy "$1"
	with_qos enforcement hardware
	compete 'high,4 low,1,bs=8k'
	AFTER_A_MISS=halve_the_pace settles_at "low's $2 in a thousand" \
		"1000 * low.$3 / (low.$3 + high.$3 + 1)" 180 220
	expect "requests held by the driver" "$(figure 'high.waited + low.waited')" = 0
}

drive_without_arbitration_refuses() {
	use_drive 0
	need_our_driver
	expect_error "Operation not supported" set_qos enforcement hardware
	expect enforcement "$(get_qos enforcement)" = software
}

check "a flood deeper than the tags gets only its share" flood_leaves_tags
check "so does one of NVMe commands through io_uring" passthrough_leaves_tags
check "a flood of Verify commands is charged what it costs" verifying_is_charged
check "a tenant that polls gets only its share" polling_wins_nothing
check "a tenant that stops polling stalls nobody" stopped_poller_stalls_nobody
check "policy=time learns what writes cost" time_is_shared
check "the urgent class leaves a sixteenth" urgent_is_bounded
check "enforcement=hardware has the drive share bytes" drive_enforces_weights drr bytes read_sectors
check "and commands, under policy=wrr" drive_enforces_weights wrr commands reads
check "a drive without arbitration refuses that" drive_without_arbitration_refuses
