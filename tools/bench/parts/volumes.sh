# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # Variables shared with tools/bench/run.
#
# How long an upgrade pauses a volume, and what a volume adds to a request.

REPORT=volumes

measure() {
	local clock=tcg drive='--profile instant --set namespace.size=128MiB --set controller.ready_time=1s'
	chosen nvme-qos "${drivers[@]}" || return 0
	! kvm_works || clock=kvm
	if chosen volumes/pause "${row_patterns[@]}"; then
		# A pause is a time, which another machine would lengthen.
		in_vm --driver nvme_qos --emu "$drive" tools/bench/guest/measure-pause $clock
		wait
		in_vm --driver nvme_qos --emu "$drive" --icount tools/bench/guest/measure-pause icount
		wait
	fi
	! chosen volumes/cost "${row_patterns[@]}" ||
		in_vm --driver nvme_qos --icount --drive size=512M,dbcs=off tools/bench/guest/measure-volume
}

write_page() {
	report volumes volumes_page --slurp "$1" >"$SRC/Documentation/bench-volumes.rst"
}
