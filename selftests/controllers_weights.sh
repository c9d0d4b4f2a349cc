#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The scheduler does not undo the weights of io.cost, which it does not know.
#
# machines: isolation
# long: isolation
# alone: yes
# shellcheck source=selftests/controllers_lib.sh
. "$(dirname "$0")/controllers_lib.sh"

use_drive 1

reads_of() {
	io_stat "$CGROUPS/tenant$1" rios
}

keeps_weights() {
	local heavy light
	slow_drive 4
	with_iocost 500 90
	# The tenants then have no I/O priority, and cgroups of the weights 320 and 80.
	weight_file=io.weight
	defer rmdir $CGROUPS/tenant{0,1}
	compete 'high,4,iodepth=64 low,1,iodepth=64'
	reports '[.[].classes[].tenants[] | select(.read_bps > 0)] | length >= 2' \
		top "$DISK" --interval 1s --count 1
	heavy=$(reads_of 0) light=$(reads_of 1)
	pause "$SAMPLE_SECONDS"
	heavy=$(($(reads_of 0) - heavy)) light=$(($(reads_of 1) - light))
	expect_within "the lighter one's reads in a thousand" "1000 * $light / ($heavy + $light)" 170 240
}

check "weights of 4 to 1 hold, and top tells the tenants apart" keeps_weights
