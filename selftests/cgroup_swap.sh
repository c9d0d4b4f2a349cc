#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A cgroup that outgrows its memory swaps out what it must, and lives.
#
# machines: isolation
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

use_drive 1
GROUP=/sys/fs/cgroup/hog
LIMIT_MIB=16

limit_memory() {
	need_our_driver
	echo '+io +memory' >/sys/fs/cgroup/cgroup.subtree_control
	mkdir $GROUP
	defer rmdir $GROUP
	echo ${LIMIT_MIB}M >$GROUP/memory.max
	mkswap -q "$DEV" 65536
	defer wipefs -qaf "$DEV"
	swapon "$DEV"
	defer swapoff "$DEV"
	defer rm -f /dev/shm/hog
}

# fill KIB: with pages that are not zeroes, which need no swap.
fill() {
	(
		echo "$BASHPID" >$GROUP/cgroup.procs
		exec dd if=/dev/urandom of=/dev/shm/hog bs=64k count=$(($1 / 64)) status=none
	)
}

swaps_only_the_excess() {
	local swapped
	limit_memory
	fill $((LIMIT_MIB * 1024 + 512))
	swapped=$(awk '$1 == "pswpout" { print $2 }' $GROUP/memory.stat)
	swapped=$((swapped * $(getconf PAGESIZE) / 1024))
	note "$swapped KiB swapped out"
	expect "KiB swapped out" "$swapped" -ge 512
	expect "KiB swapped out" "$swapped" -le $((LIMIT_MIB * 1024 / 4))
}

# Its dispatch may not sleep, and the kernel would warn.
swaps_through_multipath() {
	export DM_DISABLE_UDEV=1
	need_multipath
	dmsetup create stacked --table "0 $(<"/sys/block/$DISK/size") multipath 0 0 1 1 round-robin 0 1 1 $DEV 1"
	defer dmsetup remove --retry stacked
	DEV=/dev/mapper/stacked
	echo none >"/sys/dev/block/$(stat -Lc %Hr:%Lr "$DEV")/queue/scheduler"
	LIMIT_MIB=2
	limit_memory
	echo max >$GROUP/memory.max
	echo ${LIMIT_MIB}M >$GROUP/memory.high
	fill $((LIMIT_MIB * 1024 + 512))
	expect "pages swapped out" "$(awk '$1 == "pswpout" { print $2 }' $GROUP/memory.stat)" -gt 0
}

check "reclaim waits for a slow drive, and swaps out little more than the excess" swaps_only_the_excess
check "it does not wait inside dm-multipath" swaps_through_multipath
