# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# How `programs` counts progress. The read_ functions set $total and start no process,
# which would take long enough to blur a window.

TRACING=/sys/kernel/tracing/instances/programs
partition_start=0

# read_process_io PID NAME: that line of /proc/PID/io, summed over the process and its descendants.
read_process_io() {
	local family=("$1") children index name value
	total=0
	for ((index = 0; index < ${#family[@]}; index++)); do
		while read -r name value; do
			[ "$name" != "$2:" ] || total=$((total + value))
		done <"/proc/${family[index]}/io"
		read -ra children <"/proc/${family[index]}/task/${family[index]}/children" || true
		family+=("${children[@]}")
	done
}

read_idle_ticks() {
	local idle iowait
	read -r _ _ _ _ idle iowait _ </proc/stat
	total=$((idle + iowait))
}

# watch_writes PARTITION
#
# A buffered writer runs in bursts, as far ahead of the drive as the kernel lets it. So its
# progress is the writes that the drive completes, told apart by their sectors.
watch_writes() {
	partition_start=$(<"/sys/class/block/$1/start")
	mountpoint -q /sys/kernel/tracing || mount -t tracefs trace /sys/kernel/tracing
	# Removing an instance waits for grace periods, so it stays for the next row.
	mkdir -p $TRACING
	echo 0 >$TRACING/tracing_on
	echo 'rwbs ~ "*W*"' >$TRACING/events/block/block_rq_complete/filter
	echo 1 >$TRACING/events/block/block_rq_complete/enable
}

unwatch_writes() {
	echo 0 >$TRACING/events/block/block_rq_complete/enable
}

clear_writes() {
	: >$TRACING/trace
}

# trace_writes_during COMMAND...
trace_writes_during() {
	echo 1 >$TRACING/tracing_on
	"$@"
	echo 0 >$TRACING/tracing_on
}

# bytes_written_to FILE...: by the traced writes.
bytes_written_to() {
	filefrag -e -b512 "$@" | awk -F '[:. ]+' '$2 ~ /^[0-9]+$/ && !/delalloc/ { print $5, $6 }' |
		awk -v start="$partition_start" '
			FILENAME == "-" { first[NR] = start + $1; end[NR] = start + $2 + 1 }
			FILENAME != "-" && / block_rq_complete: / && match($0, /([0-9]+) \+ ([0-9]+)/, write) {
				for (i in first) {
					from = write[1] > first[i] ? write[1] : first[i]
					to = write[1] + write[2] < end[i] ? write[1] + write[2] : end[i]
					if (to > from)
						sectors += to - from
				}
			}
			END { printf "%d\n", sectors * 512 }' - $TRACING/trace
}
