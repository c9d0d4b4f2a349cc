#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Shares under the settings that are not the default.
#
# machines: isolation
# alone: yes
# long: isolation
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"

use_drive 1

knows_write_cost() {
	[ "$(get_qos write_cost_now)" -gt 100 ]
}

# A write takes four times as long as a read.
time_is_shared() {
	slow_drive 2
	slow_drive_if_slow 4
	with_qos policy drr
	compete 'high,2 medium,1,rw=randwrite'
	set_qos policy time
	wait_for 30 knows_write_cost || fail "a write still costs what a read does"
	sample
	expect_within "the writer's time in a thousand" \
		'4000 * medium.writes / (4 * medium.writes + high.reads + 1)' 300 366
}

urgent_is_bounded() {
	slow_drive 3
	with_qos urgent_levels 8
	with_qos window_kb 64
	compete 'high,15 low,1'
	sample
	expect_within "low's reads in a thousand" '1000 * low.reads / (low.reads + urgent.reads + 1)' 56 69
}

# drive_enforces_weights POLICY UNIT FIELD: the low class's reads are twice as large.
drive_enforces_weights() {
	use_drive 2
	slow_drive 3
	with_qos policy "$1"
	with_qos enforcement hardware
	compete 'high,4 low,1,bs=8k'
	sample
	expect_within "low's $2 in a thousand" "1000 * low.$3 / (low.$3 + high.$3 + 1)" 180 220
	expect "requests held by the driver" "$(figure 'high.waited + low.waited')" = 0
}

check "policy=time learns what writes cost" time_is_shared
check "the urgent class leaves a sixteenth" urgent_is_bounded
check "enforcement=hardware has the drive share bytes" drive_enforces_weights drr bytes read_sectors
check "and commands, under policy=wrr" drive_enforces_weights wrr commands reads
