#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Competing tenants get their due shares of a slow drive, counted by the drive.
#
# machines: qemu emu
# long: qemu
# timeout: 600
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# shellcheck source=tools/bench/guest/scenario.sh
. /src/tools/bench/guest/scenario.sh

use_drive 1

# The throttle of QEMU's drive in selftests/machines/qemu.
USUAL_BPS=8192000

halve_the_pace() {
	if [ "$(drive_kind "$DRIVE")" = emu ]; then
		slow_drive 2
		return
	fi
	[ -n "${bps:-}" ] || defer throttle "$DRIVE" 0 $USUAL_BPS
	bps=$((${bps:-$USUAL_BPS} / 2))
	throttle "$DRIVE" 0 "$bps"
}

# gets_due_shares ROW [JQ_FILTER_THAT_CHANGES_THE_DUES]
#
# A host that stalls the guest leaves the drive without a queue, and so without
# shares. A longer window on a slower drive outweighs a stall, but not an unfair
# scheduler.
gets_due_shares() {
	local seconds result
	need_our_driver
	for seconds in 2 6 12; do
		result=$(measure_row "$1" "$DRIVE" "$seconds" |
			bench_jq -r "${2:-.}"' | judge | "\(.fair) \(figures(1)), due \(.due | ratio_text(1)), window \(.window_kb) KiB"')
		note "$1 over $seconds s: ${result#* }"
		[ "${result%% *}" = false ] || return 0
		skip_if_slow
		halve_the_pace
	done
	fail "$1: a tenant is further from its due share than the bar allows"
}

# The low class's own weight is a seventh of all.
takes_unused_shares() {
	local busy
	slow_drive 2
	busy=$(measure_row hard/alone "$DRIVE" 2 | jq '.busy | round')
	[ "$busy" -ge 50 ] || skip_if_slow
	expect "percent of die time in use" "$busy" -ge 50
}

follows_new_weights() {
	with_qos high/weight 8
	with_qos low/weight 32
	gets_due_shares hard/two-cpus '.tenants = "high,1 low,4"'
}

if [ "$(drive_kind "$DRIVE")" = emu ]; then
	rows=(seed/s{1..5} wrr/s{1,3} hard/{three,two-cpus})
	check "an unused share goes to the others" takes_unused_shares
	check "shares follow the weights" follows_new_weights
else
	rows=(seed/s{3,5} wrr/s1 hard/{three,two-cpus})
fi
for row in "${rows[@]}"; do
	check "$row" gets_due_shares "$row"
done
