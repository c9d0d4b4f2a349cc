#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Neither depth, polling nor passthrough wins a tenant more than its share, and
# latency targets and caps hold.
#
# machines: isolation
# alone: yes
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"

use_drive 1
# Its part of the window is 100 commands. It has a share only while more than those are waiting.
HIGH=high,4,iodepth=256,cpus_allowed=0

# On one CPU, all draw on the same tags. They also switch at every request, which is dear under TCG.
flood_leaves_tags() {
	slow_drive 6
	compete "low,1,numjobs=3,iodepth=512,cpus_allowed=0 $HIGH"
	low_gets 190 210
}

# These cannot be parked.
passthrough_leaves_tags() {
	slow_drive 4
	compete "$HIGH low,1,iodepth=1200,cpus_allowed=0,ioengine=io_uring_cmd"
	sample
	expect_within "low's commands in a thousand" \
		'1000 * low.others / (low.others + high.reads + 1)' 190 210
}

# Verify moves no data, but the drive reads it all. Charged as a small read it would get 890 in a
# thousand, and charged twice, 110.
verifying_is_charged() {
	use_drive 0
	throttle 0 0 4096000
	defer throttle 0 0
	# By bytes. Under policy=time the planner also corrects shares by speed, which a throttle misleads.
	with_qos policy drr
	compete 'high,4 low,1,bs=128k,iodepth=16,ioengine=io_uring_cmd,rw=randwrite,write_mode=verify'
	sample
	expect_within "low's bytes in a thousand" \
		'32000 * low.others / (32 * low.others + high.reads + 1)' 180 220
}

polling_wins_nothing() {
	slow_drive 4
	compete "$HIGH low,1,hipri,cpus_allowed=1"
	low_gets 190 210
}

# One of these reads keeps every die busy for 64 ms, so the target needs slices.
target_holds() {
	with_qos high/latency_target_us 50000
	compete 'high,0,iodepth=1 low,0,rw=read,bs=512k,iodepth=2'
	# The driver finds its limit by missing the target, at first every few hundred reads.
	SAMPLE_SECONDS=30 sample
	expect_within "reads in a thousand over the target" '1000 * high.over_target / (high.reads + 1)' 0 10
	expect "high's requests held" "$(figure high.waited)" = 0
	expect "low's sectors for each of high's reads" "$(figure 'low.read_sectors / high.reads')" -ge 64
}

caps_hold() {
	with_qos medium/max_iops 200
	with_qos low/max_bps 1000000
	compete 'medium,1,iodepth=64 low,1,bs=8k,iodepth=64'
	sample
	expect_within "thousandths of max_iops" '1000000 * medium.reads / ms / 200' 980 1020
	expect_within "thousandths of max_bps" '512 * low.read_sectors / ms' 980 1020
}

# Both fill the page cache, where the kernel alone would slow them alike.
buffered_writers_share() {
	local class
	need_our_driver
	mount_ext4 "$DEV"
	with_sysctl vm.dirty_background_bytes 500000 vm.dirty_background_ratio
	with_sysctl vm.dirty_bytes 4000000 vm.dirty_ratio
	for class in 1 3; do
		ionice -c$class dd if=/dev/zero of="$SCRATCH/mnt/$class" bs=64k &
		defer end_job $!
	done
	# High's writeback runs dry now and then, and a short sample may see that never or often.
	SAMPLE_SECONDS=30 sample
	expect_within "low's bytes in a thousand" \
		'1000 * low.write_sectors / (low.write_sectors + high.write_sectors + 1)' 170 240
}

check "a flood deeper than the tags gets only its share" flood_leaves_tags
check "so does one of NVMe commands through io_uring" passthrough_leaves_tags
check "a flood of Verify commands is charged what it costs" verifying_is_charged
check "a tenant that polls gets only its share" polling_wins_nothing
check "a latency target holds beside large reads" target_holds
check "max_iops and max_bps hold" caps_hold
check "buffered writers of classes high and low get 4 to 1" buffered_writers_share
