#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# `tools/vm/run --dilate` slows the guest's clocks, and not the emulator's.
#
# machines: dilated
# driver: none
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

PAUSE_US=500000

host_us() {
	[[ $(emu 0 stats) =~ \"time_ns\":([0-9]+) ]]
	echo $((BASH_REMATCH[1] / 1000))
}

# The host's interval contains a pause of the guest and lies within an interval of the
# guest, so a busy host breaks neither bound. The 2% are for the calibration of the TSC.
runs_slower() {
	local guest host
	expect VM_DILATE "$VM_DILATE" = 3
	guest=${EPOCHREALTIME/./}
	host=$(host_us)
	pause "0.$PAUSE_US"
	host=$(($(host_us) - host))
	guest=$((${EPOCHREALTIME/./} - guest))
	note "$guest us in the guest, around $host us on the host"
	expect "microseconds on the host" "$host" -ge $((PAUSE_US * VM_DILATE * 98 / 100))
	expect "microseconds on the host" "$host" -le $((guest * VM_DILATE * 102 / 100))
}

refuses_bad_options() {
	local factor
	export NVME_QOS_IN_ROOT=1
	for factor in 0 2.5 501; do
		expect_error "'$factor' is not a whole number from 1 to 500" /src/tools/vm/run --dilate "$factor"
	done
	expect_error "cannot go with --icount" /src/tools/vm/run --dilate 2 --icount
}

check "the guest's clock runs slower by the factor" runs_slower
check "a bad factor is refused, and so is --icount" refuses_bad_options
