#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Each CPU and class has its own submission queue, as the drive sees it.
#
# machines: qemu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

declare -A IONICE=([urgent]="-c1 -n0" [high]="-c1 -n4" [medium]="-c2" [low]="-c3")

# listed_queue irq|poll CLASS CPU: the id that the driver says it uses.
listed_queue() {
	awk -v kind="$1" -v class="$2" -v cpu="$3" '
		$3 == kind && index("," $4 ",", "," class ",") {
			for (i = split($5, ranges, ","); i > 0; i--) {
				last = split(ranges[i], ends, "-")
				if (ends[1] <= cpu && cpu <= ends[last])
					print $1
			}
		}' "$CONTROLLER/queues"
}

# seen_queue COMMAND...: the ids on which the drive got COMMAND's I/O.
seen_queue() {
	traced pci_nvme_io_cmd "$@" | sed -n 's/.* sqid \([0-9]*\) .*/\1/p' | sort -u
}

classes_and_cpus_are_apart() {
	local cpu class seen all=()
	with_qos urgent_levels 1
	for cpu in 0 1; do
		for class in "${!IONICE[@]}"; do
			# shellcheck disable=SC2086
			seen=$(seen_queue read_block_under taskset -c "$cpu" ionice ${IONICE[$class]})
			expect "queue of $class on CPU $cpu" "$seen" -eq "$(listed_queue irq "$class" "$cpu")"
			all+=("$seen")
		done
	done
	expect "different queues" "$(printf '%s\n' "${all[@]}" | sort -u | wc -l)" = 8
}

# uses_queue KIND CLASS COMMAND...: COMMAND does its I/O on CPU 1.
uses_queue() {
	need_our_driver
	expect "queue" "$(seen_queue "${@:3}")" -eq "$(listed_queue "$1" "$2" 1)"
}

check "four classes on two CPUs use eight queues" classes_and_cpus_are_apart
check "no priority is medium" uses_queue irq medium read_block_under taskset -c 1
check "no level is urgent by default" uses_queue irq high read_block_under taskset -c 1 ionice -c1 -n0
check "polled I/O uses a poll queue" uses_queue poll low \
	run_fio --name=polled --hipri --size=16k --prioclass=3 --cpus_allowed=1
