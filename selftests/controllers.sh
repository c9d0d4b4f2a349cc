#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A flood is parked under the kernel's io.max and io.cost, which count each request once.
#
# machines: isolation
# timeout: 120
# shellcheck source=selftests/controllers_lib.sh
. "$(dirname "$0")/controllers_lib.sh"

GROUP=$CGROUPS/flood
# More than a CPU has tags.
FLOOD=1280

with_group() {
	mkdir $GROUP
	defer rmdir $GROUP
}

in_group() (
	echo "$BASHPID" >$GROUP/cgroup.procs
	"$@"
)

has_submitted() {
	[ "$(io_stat $GROUP "$1")" -ge "$2" ]
} 2>/dev/null

leaves_tags() {
	[ "$(awk '{ print $2 }' "/sys/block/$DISK/inflight")" -le 600 ]
}

# start_held KEY COUNT COMMAND...: a cap holds the requests of COMMAND until io.stat has COUNT
# under KEY. They leave tags for others.
start_held() {
	with_qos low/max_iops 1
	in_group "${@:3}" &
	flood=$!
	spared_pids+=("$flood")
	defer wait
	defer set_qos low/max_iops 0
	wait_for 20 has_submitted "$1" "$2" || fail "the flood is stuck at $1=$(io_stat $GROUP "$1")"
	# The last batches may be yet to reach the driver.
	wait_for 5 leaves_tags || fail "requests in flight: $(<"/sys/block/$DISK/inflight")"
}

start_flood() {
	start_held wios $FLOOD fio_verify --name=flood --prioclass=3 --cpus_allowed=0 \
		--size=$((4 * FLOOD))k --ioengine=libaio --iodepth=$FLOOD --iodepth_batch=64
	read_block_under taskset -c 0 ionice -c1
}

end_flood() {
	set_qos low/max_iops 0
	wait "$flood"
	expect "writes in io.stat" "$(io_stat $GROUP wios)" = $FLOOD
	expect "requests in flight" "$(xargs <"/sys/block/$DISK/inflight")" = "0 0"
}

written_sectors() {
	awk '{ print $7 }' "/sys/block/$DISK/stat"
}

is_written() {
	[ "$(written_sectors)" -ge "$1" ]
}

# At one write a second, parked writes that passed io.max again would never end.
parks_under_io_max() {
	local start sectors
	with_group
	sectors=$(written_sectors)
	echo "$(device_number) wiops=1000000" >$GROUP/io.max
	start_flood
	echo "$(device_number) wiops=1" >$GROUP/io.max
	defer eval "echo $(device_number) wiops=max >$GROUP/io.max"
	set_qos low/max_iops 0
	wait_for 20 is_written $((sectors + 8 * FLOOD)) || fail "io.max holds parked writes again"
	end_flood
	expect "sectors in iostat" $(($(written_sectors) - sectors)) = $((8 * FLOOD))

	echo "$(device_number) wiops=100" >$GROUP/io.max
	start=${EPOCHREALTIME/./}
	in_group dd if=/dev/zero of="$DEV" bs=4k count=110 oflag=direct status=none
	expect "milliseconds for 110 writes" $(((${EPOCHREALTIME/./} - start) / 1000)) -ge 900
}

# io.cost finds a cgroup idle only once all that it was charged has been credited.
parks_under_iocost() {
	local event=/sys/kernel/tracing/events/iocost/iocost_iocg_idle
	with_group
	mountpoint -q /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing
	# Faster than the guest. If it stopped the flood, a worker would submit the plug, as a second
	# tenant with tags of its own.
	with_iocost 100000 100
	start_flood
	echo 1 >$event/enable
	defer eval "echo 0 >$event/enable"
	: >/sys/kernel/tracing/trace
	end_flood
	wait_for 10 grep -q ":/flood] " /sys/kernel/tracing/trace || fail "io.cost still waits for I/O"
	# 10 µs for each write, and for each read that checks it.
	expect "microseconds charged" "$(io_stat $GROUP cost.usage)" -ge $((199 * FLOOD / 10))
	expect "microseconds charged" "$(io_stat $GROUP cost.usage)" -le $((201 * FLOOD / 10))
}

# A freeze does not wait for parked bios, so they come back to another queue than they left.
outlasts_fewer_tags() {
	local tags=/sys/block/$DISK/queue/nr_requests
	with_group
	start_flood
	defer eval "echo $(<"$tags") >$tags"
	echo 256 >"$tags"
	end_flood
}

# erases KEY COMMAND...: COMMAND erases all but the last MiB of $DEV, in over 700 requests.
erases() {
	local mib=$(($(<"/sys/block/$DISK/size") / 2048 - 2)) limit=/sys/block/$DISK/queue/discard_max_bytes
	with_group
	defer eval "echo $(<"$limit") >$limit"
	echo $((MIB / 2)) >"$limit"
	write_random "$SCRATCH/data" 2 "$mib"
	# Discards alone get no line in io.stat.
	in_group read_block
	start_held "$1" 700 ionice -c3 taskset -c 0 "${@:2}" --length $((mib + 1))MiB "$DEV"
	set_qos low/max_iops 0
	wait "$flood"
	dd if=/dev/zero of="$SCRATCH/data" bs=1M count=1 conv=notrunc status=none
	expect_data "$SCRATCH/data" "$mib"
}

check "under io.max a flood leaves the tags, and is throttled once" parks_under_io_max
check "under io.cost a flood leaves the tags, and is charged once" parks_under_iocost
check "parked writes outlast a change to fewer tags" outlasts_fewer_tags
check "parked discards erase their own range" erases dios blkdiscard --force
check "so do parked requests to write zeroes" erases wios fallocate --punch-hole
