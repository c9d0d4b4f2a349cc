# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # Variables shared with tools/bench/run.
#
# Every scenario on the other drives of tools/bench/profiles, for nvme-qos.

REPORT=isolation

measure() {
	local profile rows
	mapfile -t rows < <(rows_for nvme-qos scenarios)
	[ "${#rows[@]}" != 0 ] || return 0
	for profile in $(table_names profiles); do
		[ "$profile" = slow-motion ] || in_vm --emu "$(profile_arguments "$profile")" \
			tools/bench/guest/measure-isolation "$profile" nvme-qos "${rows[@]}"
	done
}

write_page() {
	report isolation profiles_page --slurp "$1" --rawfile table "$BENCH/profiles" \
		>"$SRC/Documentation/bench-profiles.rst"
}
