#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Floods through drivers that are stacked on the disk keep their data while requests are parked.
#
# machines: qemu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

export DM_DISABLE_UDEV=1

# floods_through TABLE_AFTER_THE_SIZE: a cap makes the low class wait, deeper than tags allow.
floods_through() {
	with_qos low/max_iops 1000
	dmsetup create stacked --table "0 $(<"/sys/block/$DISK/size") $1"
	defer dmsetup remove --retry stacked
	DEV=/dev/mapper/stacked
	local queue
	queue=/sys/dev/block/$(stat -Lc %Hr:%Lr "$DEV")/queue
	[ ! -e "$queue/scheduler" ] || echo none >"$queue/scheduler"
	fio_verify --name=flood --prioclass=3 --cpus_allowed=0 --size=6M --ioengine=libaio \
		--iodepth=900 --iodepth_batch=64
	expect "writes of the low class" "$(class_stat low writes)" -ge 900
}

modprobe -a dm-multipath dm-round-robin
check "dm-multipath, which sends copies of its requests" \
	floods_through "multipath 0 0 1 1 round-robin 0 1 1 $DEV 1"
check "dm-linear, which sends copies of its bios" floods_through "linear $DEV 0"
