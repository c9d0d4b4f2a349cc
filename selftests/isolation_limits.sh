#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Latency targets and caps.
#
# machines: isolation
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"

use_drive 1

# One of these reads keeps every die busy for 64 ms, so the target needs slices.
target_holds() {
	with_qos high/latency_target_us 50000
	compete 'high,0,iodepth=1 low,0,rw=read,bs=512k,iodepth=2'
	settles_at "reads in a thousand over the target" '1000 * high.over_target / (high.reads + 1)' 0 10
	expect "high's requests held" "$(figure high.waited)" = 0
	expect "low's sectors for each of high's reads" "$(figure 'low.read_sectors / high.reads')" -ge 64
}

target_is_unmet() {
	[ "$(cut -d' ' -f13 "$QOS/high/stat")" = 1 ]
}

impossible_target_shows() {
	with_qos high/latency_target_us 1000
	compete 'high,0,iodepth=1 low,0,iodepth=16'
	wait_for 20 target_is_unmet
	settles_at "low's reads for ten of high's" '10 * low.reads / (high.reads + 1)' 5 1000
}

slices_keep_data() {
	use_drive 0
	with_qos high/latency_target_us 1
	compete 'high,0,iodepth=1'
	watch fio_verify --name=sliced --prioclass=3 --offset=256M --size=6M --bsrange=512-256k --iodepth=4
	expect "commands for ten requests" "$(figure '10 * low.measured / (low.reads + low.writes)')" -ge 15
}

# cap_holds FILE VALUE EXPRESSION: the expression is what the file limits, in one second.
cap_holds() {
	with_qos "low/$1" "$2"
	compete 'low,1,bs=8k,iodepth=64'
	settles_at "thousandths of $1" "1000000 * $3 / ms / $2" 980 1020
}

has_backlog() {
	[ "$(class_stat low held)" -ge 4 ]
}

# The writer's backlog would take minutes to pass its cap. It extends its file,
# so it has a part in every transaction that fsync commits.
fsync_passes_a_capped_writer() {
	use_drive 0
	mount_ext4 "$DEV"
	defer wait
	with_qos low/max_bps 32768
	DEV='' run_fio --name=writer --filename="$SCRATCH/mnt/backup" --prioclass=3 --rw=write \
		--ioengine=sync --direct=0 --bs=256k --size=16M --end_fsync=1 --fallocate=none &
	spared_pids+=("$!")
	wait_for 60 has_backlog
	DEV='' run_fio --name=database --filename="$SCRATCH/mnt/log" --prioclass=1 --prio=4 \
		--ioengine=sync --direct=0 --rw=write --size=200k --fsync=1 --fallocate=none
	expect "the writer's requests still held" "$(class_stat low held)" -ge 4
	set_qos low/max_bps 0
	wait $!
}

check "a latency target holds beside large reads" target_holds
check "an impossible target shows, and starves nobody" impossible_target_shows
check "data survives being issued in slices" slices_keep_data
check "max_iops holds" cap_holds max_iops 300 low.reads
check "max_bps holds" cap_holds max_bps 2000000 '512 * low.read_sectors'
check "fsync does not wait for a capped writer on ext4" fsync_passes_a_capped_writer
