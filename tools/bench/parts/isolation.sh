# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # Variables shared with tools/bench/run.
#
# Every scenario on the slow-motion drive, for every contender.

REPORT=isolation

measure() {
	local contender patterns rows
	for contender in "${CONTENDERS[@]}"; do
		case $contender in
		nvme-qos) patterns=('*') ;;
		# These two are what holds a tail best today.
		bfq-weight | iocost-free) patterns=('tail/*') ;;
		# Only nvme-qos has a policy to switch.
		*) patterns=('seed/*' 'hard/*' 'tail/*') ;;
		esac
		mapfile -t rows < <(rows_for "$contender" scenarios "${patterns[@]}")
		[ "${#rows[@]}" = 0 ] || in_vm --emu "$(profile_arguments slow-motion)" \
			tools/bench/guest/measure-isolation slow-motion "$contender" "${rows[@]}"
	done
}

write_page() {
	report isolation isolation_page --slurp "$1" >"$SRC/Documentation/bench-isolation.rst"
	report plot plot --slurp "$1" >"$SRC/Documentation/bench-isolation.svg"
}
