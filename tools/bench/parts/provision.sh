# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # Variables shared with tools/bench/run.
#
# What `nvme-qos predict` says, against what then happens.

REPORT=provision

# A guest that is kept waiting lets the drive run empty, so the page says how busy the host was.
note_host_load() {
	jq -c --argjson load "$(cut -d ' ' -f 2 /proc/loadavg)" '.host_load = $load' "$results" >"$results.new"
	mv "$results.new" "$results"
}

measure() {
	local profile
	chosen nvme-qos "${drivers[@]}" || return 0
	for profile in slow-motion uneven; do
		! chosen "provision/$profile" "${row_patterns[@]}" || in_vm --driver nvme_qos \
			--emu "$(profile_arguments "$profile")" tools/bench/guest/measure-provision "$profile"
	done
	wait
	[ ! -s "$results" ] || note_host_load
}

write_page() {
	report provision provision_page --slurp "$1" >"$SRC/Documentation/bench-provision.rst"
	report provision provision_plot --slurp "$1" >"$SRC/Documentation/bench-provision.svg"
}
