# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154  # Variables shared with tools/bench/run.
#
# Instructions, doorbells, interrupts and memory, on a drive that does no work.

REPORT=cost

# Without shadow doorbells, like most real drives; with all the queues that anyone asks for.
NULL_DRIVE=image=null,size=64G,dbcs=off,max_ioqpairs=256,msix_qsize=257

measure_instructions() {
	local contender patterns rows
	# A machine has one CPU, and what it counts does not depend on its speed.
	local jobs=$((jobs * 2))
	for contender in nvme-qos none mq-deadline kyber bfq iocost; do
		case $contender in
		nvme-qos | none) patterns=('*') ;;
		*) patterns=('*-[0-9]*' cost/classes) ;;
		esac
		mapfile -t rows < <(rows_for "$contender" workloads "${patterns[@]}" |
			if [ "$contender" = nvme-qos ]; then cat; else grep -v direct; fi)
		[ "${#rows[@]}" = 0 ] || in_vm --icount --drive $NULL_DRIVE \
			tools/bench/guest/measure-cost "$contender" "${rows[@]}"
	done
}

measure_memory() {
	local contender cpus
	chosen cost/memory "${row_patterns[@]}" || return 0
	for contender in nvme-qos none; do
		chosen "$contender" "${drivers[@]}" || continue
		for cpus in 2 8; do
			in_vm --cpus $cpus --drive $NULL_DRIVE --drive $NULL_DRIVE --drive $NULL_DRIVE \
				--drive $NULL_DRIVE tools/bench/guest/measure-memory "$contender"
		done
	done
}

measure() {
	measure_instructions
	measure_memory
}

write_page() {
	report cost cost_page --slurp "$1" >"$SRC/Documentation/bench-cost.rst"
}
