#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
#
# A request's class reaches the driver through the page cache and stacked devices.
#
# machines: isolation
# shellcheck source=selftests/isolation_lib.sh
. "$(dirname "$0")/isolation_lib.sh"

SECTORS=4096
GROUP=/sys/fs/cgroup/backup

# keeps_priority DEVICE
keeps_priority() {
	need_our_driver
	watch ionice -c3 dd if=/dev/zero of="$1" bs=64k count=$((SECTORS / 128)) oflag=direct status=none
	expect "low's sectors written" "${grown[low.write_sectors]}" = $SECTORS
	watch ionice -c1 dd if="$1" of=/dev/null bs=64k count=$((SECTORS / 128)) iflag=direct status=none
	expect "high's sectors read" "${grown[high.read_sectors]}" = $SECTORS
}

through_partition() {
	defer wipefs -qaf "$DEV"
	defer sfdisk -q --delete "$DEV"
	sfdisk -q "$DEV" <<<',64M'
	keeps_priority "${DEV}p1"
}

through_lvm() {
	modprobe dm-mod
	export DM_DISABLE_UDEV=1
	vgcreate -qy --devices "$DEV" stack "$DEV"
	defer wipefs -qaf "$DEV"
	defer vgchange -q --devices "$DEV" -an stack
	lvcreate -qy --devices "$DEV" --zero n --size 64M --name volume stack
	keeps_priority /dev/mapper/stack-volume
}

through_dm_crypt() {
	modprobe dm-crypt
	export DM_DISABLE_UDEV=1
	cryptsetup open --type plain --cipher aes-xts-plain64 --key-size 256 --key-file /dev/urandom "$DEV" secret
	defer cryptsetup close secret
	keeps_priority /dev/mapper/secret
}

# Dirties pages from a child of $GROUP. The kernel writes them back for sync, which is outside.
write_buffered() {
	(
		echo "$BASHPID" >$GROUP/job/cgroup.procs
		exec dd if=/dev/zero of="$SCRATCH/mnt/$1" bs=64k count=$((SECTORS / 128)) status=none
	)
	sync -f "$SCRATCH/mnt"
}

writeback_follows_the_cgroup() {
	local id
	echo '+io +memory' >/sys/fs/cgroup/cgroup.subtree_control
	mkdir -p $GROUP/job
	defer rmdir $GROUP/job $GROUP
	id=$(stat -c %i $GROUP)
	mount_ext4 "$DEV"

	set_qos cgroups "$id low"
	watch write_buffered ruled
	expect "low's sectors written under the rule" "${grown[low.write_sectors]}" -ge $SECTORS
	expect "medium's" "${grown[medium.write_sectors]}" -lt $((SECTORS / 4))

	set_qos cgroups "$id none"
	watch write_buffered unruled
	expect "low's sectors written without it" "${grown[low.write_sectors]}" = 0
}

check "priority holds through a partition" through_partition
check "through LVM" through_lvm
check "through dm-crypt" through_dm_crypt
check "a cgroup's class covers its descendants' buffered writes" writeback_follows_the_cgroup
