#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# The drive is not kept idle for a cgroup that io.max holds back.
#
# machines: isolation
# long: isolation
# alone: yes
# shellcheck source=selftests/controllers_lib.sh
. "$(dirname "$0")/controllers_lib.sh"

use_drive 1

# The drive makes 500 reads a second.
neighbour_gets_the_rest() {
	local limited=$CGROUPS/tenant0 reads
	slow_drive 4
	weight_file=io.weight
	mkdir $limited
	defer rmdir $CGROUPS/tenant{0,1}
	echo "$(device_number) riops=100" >$limited/io.max
	compete 'medium,1,iodepth=64 medium,4,iodepth=64'
	pause 1.5
	# Each count is followed at once by the clock, as reading one can take long.
	reads=$(io_stat $limited rios)
	grown=()
	tally -1
	pause "$SAMPLE_SECONDS"
	reads=$(($(io_stat $limited rios) - reads))
	tally 1
	expect_within "the limited one's reads a second" "1000 * $reads / ms" 90 110
	expect_within "the other's" "1000 * (medium.reads - $reads) / ms" 290 410
}

check "io.max holds its rate, and a neighbour gets the rest" neighbour_gets_the_rest
