#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# File systems on partitions are made, filled, remounted and checked.
#
# machines: qemu emu
# long: emu
# shellcheck source=selftests/lib.sh
. "$(dirname "$0")/lib.sh"

MOUNT=$SCRATCH/mount

make_partitions() {
	sfdisk --quiet --wipe always "$DEV" <<-EOF
		label: gpt
		size=64MiB
		size=320MiB
	EOF
	expect "sectors of partition 1" "$(<"/sys/block/$DISK/${DISK}p1/size")" = $((64 * 2048))
	test -b "${DEV}p2"
}

unmount() {
	! mountpoint -q "$MOUNT" || umount "$MOUNT"
}

# survives_remount PARTITION 'MKFS...' 'FSCK...'
survives_remount() {
	mkdir -p "$MOUNT"
	defer unmount
	$2 "$1"
	mount "$1" "$MOUNT"
	cp -r "$SCRATCH/files" "$MOUNT/"
	sync "$MOUNT/files/large"
	# Space is taken without data, which is slow to make, up to the last 16 MiB.
	fallocate --length $(($(df --output=avail -BM "$MOUNT" | tr -dc 0-9) - 16))M "$MOUNT/reserved"
	expect_error "No space left" dd if=/dev/zero of="$MOUNT/rest" bs=1M conv=fsync
	rm "$MOUNT/reserved"
	fstrim "$MOUNT"
	umount "$MOUNT"

	blockdev --flushbufs "$1"
	mount "$1" "$MOUNT"
	diff -r "$SCRATCH/files" "$MOUNT/files"
	cmp -n "$(stat -c %s "$MOUNT/rest")" "$MOUNT/rest" /dev/zero
	umount "$MOUNT"
	$3 "$1"
}

mkdir "$SCRATCH/files"
head -c 8M /dev/urandom >"$SCRATCH/files/large"
head -c 1M "$SCRATCH/files/large" | split --bytes 5000 - "$SCRATCH/files/small-"

xfs_survives_remount() {
	grep -qw xfs /proc/filesystems || modprobe -q xfs || skip "the kernel has no xfs"
	survives_remount "${DEV}p2" "mkfs.xfs -qf" "xfs_repair -n"
}

check "a partition table gives partitions" make_partitions
check "ext4" survives_remount "${DEV}p1" "mkfs.ext4 -qF" "e2fsck -fn"
check "xfs" xfs_survives_remount
