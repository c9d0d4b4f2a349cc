#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# Priority and caps reach buffered I/O, and a cap makes its process wait and nobody else.
#
# machines: isolation
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"

use_drive 0
MNT=$SCRATCH/mnt
# A MiB takes a minute, which no wait of a case below comes near.
CAP=16384

mount_xfs() {
	grep -qw xfs /proc/filesystems || modprobe -q xfs || skip "the kernel has no XFS"
	mkfs.xfs -qfK "$1"
	mkdir -p "$MNT"
	mount "$1" "$MNT"
	defer umount "$MNT"
}

# capped COMMAND...: runs it in the idle class until the case ends, as $job.
capped() {
	need_our_driver
	set_qos low/max_bps $CAP
	ionice -c3 "$@" &
	job=$!
	defer end_job $job
	defer set_qos low/max_bps 0
}

has_grown() {
	[ "$(class_stat "$1" "$2")" -ge "$3" ]
}

has_data() {
	[ -s "$1" ]
}

# uncached FILE MIB
uncached() {
	dd if=/dev/urandom of="$1" bs=1M count="$2" oflag=direct status=none
}

writeback_keeps_priority() {
	local low high
	need_our_driver
	"mount_$1" "$DEV"
	with_sysctl vm.dirty_expire_centisecs 1
	with_sysctl vm.dirty_writeback_centisecs 20
	low=$(class_stat low write_sectors) high=$(class_stat high write_sectors)
	ionice -c3 dd if=/dev/zero of="$MNT/low" bs=64k count=32 status=none
	ionice -c1 dd if=/dev/zero of="$MNT/high" bs=64k count=16 status=none
	wait_for 20 has_grown low write_sectors $((low + 4096))
	wait_for 20 has_grown high write_sectors $((high + 2048))
	expect "high's sectors written" $(($(class_stat high write_sectors) - high)) -lt 4096
}

read_ahead_stalls_nobody() {
	local before
	"mount_$1" "$DEV"
	uncached "$MNT/table" 8
	before=$(class_stat low read_sectors)
	capped dd if="$MNT/table" of=/dev/null bs=1M status=none
	wait_for 10 has_grown low read_sectors $((before + 64))
	timeout 10 cmp "$MNT/table" <(dd if="$MNT/table" bs=64k iflag=direct status=none)
	timeout 10 dd if=/dev/zero of="$MNT/table" bs=8k count=1 seek=9 conv=notrunc,fsync status=none
	! has_ended "$job" || fail "the cap did not hold the reader"
}

writer_stalls_nobody() {
	"mount_$1" "$DEV"
	capped dd if=/dev/zero of="$MNT/backup" bs=1M count=64 status=none
	wait_for 10 has_data "$MNT/backup"
	timeout 10 dd if=/dev/zero of="$MNT/log" bs=4k count=8 oflag=sync status=none
	timeout 10 fsfreeze --freeze "$MNT"
	fsfreeze --unfreeze "$MNT"
	expect "bytes that the cap let it write" "$(stat -c %s "$MNT/backup")" -le $((1 << 20))
}

# Replacing a file makes ext4 write it out, and the next commit wait for that.
rename_stalls_nobody() {
	mount_ext4 "$DEV" -o dioread_lock
	touch "$MNT/old"
	ionice -c3 dd if=/dev/zero of="$MNT/new" bs=1M count=2 status=none
	capped mv "$MNT/new" "$MNT/old"
	wait_for 10 has_ended "$job"
	timeout 10 dd if=/dev/zero of="$MNT/log" bs=4k count=8 oflag=sync status=none
}

# It copies in one system call.
cp_is_held() {
	mount_ext4 "$DEV"
	dd if=/dev/urandom of="$MNT/table" bs=1M count=12 conv=fsync status=none
	capped cp "$MNT/table" "$MNT/copy"
	wait_for 10 has_data "$MNT/copy"
	pause 1
	expect "bytes that the cap let it copy" "$(stat -c %s "$MNT/copy")" -le $((2 << 20))
	set_qos low/max_bps 0
	timeout 20 tail --pid $job -s 0.1 -f /dev/null
	cmp "$MNT/table" "$MNT/copy"
}

large_write_keeps_its_class() {
	local low
	mount_ext4 "$DEV"
	with_sysctl vm.dirty_expire_centisecs 1
	with_sysctl vm.dirty_writeback_centisecs 20
	low=$(class_stat low write_sectors)
	capped dd if=/dev/zero of="$MNT/large" bs=20M count=2 status=none
	wait_for 30 has_grown low write_sectors $((low + 20 * 2048))
	expect "bytes that the cap let it write" "$(stat -c %s "$MNT/large")" = $((20 << 20))
}

# dies DD_OPERAND...
dies() {
	local before
	before=$(class_stat low read_sectors)
	capped dd if="$DEV" of=/dev/null bs=4M "$@" status=none
	wait_for 10 has_grown low read_sectors $((before + 1))
	pause 0.5
	! has_ended "$job" || fail "the cap did not hold it"
	kill -KILL $job
	wait_for 5 has_ended "$job"
}

freeze_passes_direct_writes() {
	mount_ext4 "$DEV"
	capped dd if=/dev/zero of="$MNT/backup" bs=4M count=8 oflag=direct status=none
	wait_for 10 has_grown low held 1
	timeout 10 fsfreeze --freeze "$MNT"
	fsfreeze --unfreeze "$MNT"
	! has_ended "$job" || fail "the cap did not hold the writer"
}

# fill_memory CGROUP FILE
fill_memory() {
	(
		echo "$BASHPID" >"$1/cgroup.procs"
		exec timeout 60 dd if=/dev/urandom of="$2" bs=64k count=448 status=none
	)
}

# The kernel swaps a low-class process out to make room for a high-class one.
swap_stalls_nobody() {
	local group=/sys/fs/cgroup/squeezed
	echo '+io +memory' >/sys/fs/cgroup/cgroup.subtree_control
	mkdir -p $group/{low,high}
	defer rmdir $group/{low,high} $group
	echo '+io +memory' >$group/cgroup.subtree_control
	echo 40M >$group/memory.max
	mkswap -q "$DEV" 131072
	defer wipefs -qaf "$DEV"
	swapon "$DEV"
	defer swapoff "$DEV"
	set_qos cgroups "$(stat -c %i $group/low) low"
	defer set_qos cgroups "$(stat -c %i $group/low) none"
	defer rm -f /dev/shm/{low,high}
	with_qos low/max_bps $CAP
	fill_memory $group/low /dev/shm/low
	watch fill_memory $group/high /dev/shm/high
	expect "low's sectors swapped out" "${grown[low.write_sectors]}" -ge 8192
}

check "writeback has the priority of its dirtier on ext4" writeback_keeps_priority ext4
check "and on XFS" writeback_keeps_priority xfs
check "a capped reader does not stall others on its file, on ext4" read_ahead_stalls_nobody ext4
check "nor on XFS" read_ahead_stalls_nobody xfs
check "a capped writer stalls neither fsync nor fsfreeze, on ext4" writer_stalls_nobody ext4
check "nor on XFS" writer_stalls_nobody xfs
check "a capped rename does not stall a commit" rename_stalls_nobody
check "a cap holds cp, which copies all of its file once that is lifted" cp_is_held
check "one large write keeps its class, and its process waits" large_write_keeps_its_class
check "kill -9 ends a capped direct reader" dies iflag=direct
check "and a buffered one" dies
check "fsfreeze does not wait for a cap on direct writes" freeze_passes_direct_writes
check "nor does an allocation, for a cap on what it swaps out" swap_stalls_nobody
