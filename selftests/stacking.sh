#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Floods through drivers that are stacked on the disk keep their data while requests are parked.
#
# machines: qemu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

export DM_DISABLE_UDEV=1
MULTIPATH="multipath 0 0 1 1 round-robin 0 1 1 $DEV 1"

# floods_through TABLE_AFTER_THE_SIZE: a cap makes the low class wait, deeper than tags allow.
floods_through() {
	[ "$1" != "$MULTIPATH" ] || need_multipath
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

# format INDEX: QEMU has blocks of 512 bytes in format 0, and of 4096 in format 4.
format() {
	nvme admin-passthru "/dev/$DISK" --opcode=0x80 --namespace-id=1 --cdw10="$1"
}

stale_map_sends_no_part_of_a_block() {
	need_our_driver
	need_multipath
	dmsetup create stacked --table "0 $(<"/sys/block/$DISK/size") $MULTIPATH"
	defer format 0
	defer dmsetup remove --retry stacked
	format 4
	expect "block size" "$(<"/sys/block/$DISK/queue/logical_block_size")" = 4096
	expect_error "error writing" dd if=/dev/urandom of=/dev/mapper/stacked bs=4k count=1 \
		seek=512B oflag=direct status=none
}

check "dm-multipath, which sends copies of its requests" floods_through "$MULTIPATH"
check "dm-linear, which sends copies of its bios" floods_through "linear $DEV 0"
check "a map that is older than a format writes to no wrong block" stale_map_sends_no_part_of_a_block
