#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Competing tenants get their due shares of a slow drive, counted by the drive.
#
# The simulator holds the scheduler to every row of the benchmark. These rows show
# that the driver gives it what it needs.
#
# machines: isolation qemu
# alone: yes
# long: qemu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

# shellcheck source=tools/bench/guest/scenario.sh
. /src/tools/bench/guest/scenario.sh

use_drive 1

# gets_due_shares ROW [JQ_FILTER_THAT_CHANGES_THE_DUES]
gets_due_shares() {
	local result
	need_our_driver
	[ "$(drive_kind "$DRIVE")" != emu ] || slow_drive 3
	result=$(measure_row "$1" "$DRIVE" "$SAMPLE_SECONDS" |
		bench_jq -r "${2:-.}"' | judge | "\(.fair) \(figures(1)), due \(.due | ratio_text(1)), window \(.window_kb) KiB"')
	note "$1: ${result#* }"
	[ "${result%% *}" = false ] || return 0
	skip_if_slow
	fail "$1: a tenant is further from its due share than the bar allows"
}

follows_new_weights() {
	with_qos high/weight 8
	with_qos low/weight 32
	gets_due_shares hard/two-cpus '.tenants = "high,1 low,4"'
}

check "three classes get their due shares" gets_due_shares hard/three
check "shares follow the weights" follows_new_weights
